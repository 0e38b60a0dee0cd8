"""A co-registered stack of images as a measurement of a volume."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchsar.data import ComplexImage
from torchsar.geometry import Grid
from torchsar.linalg import magnitude, squared_magnitude
from torchsar.linalg.batch import reciprocal
from torchsar.measurements.measured import OperatorMeasurement
from torchsar.operators import Tomographic
from torchsar.operators.reshaped import Reshaped


@dataclass(frozen=True, eq=False)
class StackMeasurement(OperatorMeasurement):
    """`samples` are (images, pixels). Each pixel is over the peak of its own beamformed profile, its `level`.

    So a weight means the same in a dark pixel as in a bright one, as it does for the items of a batch.
    """

    data: ComplexImage
    level: Tensor = field(kw_only=True)

    @classmethod
    def of_stack(cls, data: ComplexImage, grid: Grid, like: Tensor) -> "StackMeasurement":
        operator, pixels = Tomographic(data.header.kz, grid), data.samples.to(like)
        missing = None if data.mask is None else ~data.mask.to(like.device).expand(pixels.shape).all(0)
        pixels = pixels if missing is None else torch.where(missing, 0, pixels)
        level = magnitude(operator.adjoint(pixels)).amax(0) / len(pixels)
        samples = (pixels * reciprocal(level)).flatten(1)
        return cls(
            data, grid, Reshaped(operator, grid.shape, samples.shape), samples, None, missing=missing, level=level
        )

    @property
    def matched_power(self) -> Tensor:
        return squared_magnitude(self.restore(self.reference).detach())

    @property
    def intensity_factor(self) -> Tensor:
        return self.level.new_ones(())

    def restore(self, image: Tensor) -> Tensor:
        return image * self.level

    def to_model(self, image: Tensor) -> Tensor:
        return torch.where(image.isnan(), 0, image) * reciprocal(self.level)
