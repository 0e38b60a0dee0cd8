"""Capon's beamformer, for a co-registered stack."""

import math

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchsar.core.errors import InputError
from torchsar.linalg.batch import reciprocal
from torchsar.measurements.base import Measurement
from torchsar.measurements.stacks import StackMeasurement
from torchsar.methods.base import Method
from torchsar.methods.declarations import Gives, Needs
from torchsar.operators import Tomographic
from torchsar.solvers import Solution
from torchsar.solvers.driver import Progress

_LOOKS_PER_IMAGE = 3  # with K looks of N images, the power falls short by (N − 1) / K


class Capon(Method):
    """The power `1 / (aᴴR⁻¹a)` at each height, from the covariance `R` of the images around each pixel."""

    name = "capon"

    side: PositiveInt | None = None
    """Of the square of pixels that `R` is averaged over; null for three pixels to each image of the stack."""
    loading: PositiveFloat = 0.01
    """Added to the diagonal of `R`, as a share of its mean."""

    def needs(self) -> Needs:
        return Needs(stack=True, space_axes=(3,), corrections=False)

    def gives(self) -> Gives:
        return Gives(mean_power=True, conventional=True)

    def solve(self, measurement: Measurement, progress: Progress | None) -> Solution:
        assert isinstance(measurement, StackMeasurement)
        grid, count = measurement.grid, len(measurement.samples)
        side = self.side or math.ceil(math.sqrt(_LOOKS_PER_IMAGE * count)) | 1
        if side % 2 == 0:
            raise InputError(f"method.side must be odd, so that it has a middle pixel; got {side}")
        pixels = measurement.samples.unflatten(1, grid.shape[1:]) * measurement.level
        covariance = _mean(pixels[:, None] * pixels.conj(), side).permute(2, 3, 0, 1)
        level = covariance.diagonal(0, -2, -1).real.mean(-1)
        loading = self.loading * torch.eye(count, device=level.device, dtype=level.dtype)
        inverse = torch.linalg.inv_ex(covariance * reciprocal(level)[..., None, None] + loading).inverse
        steering = Tomographic(measurement.data.header.kz, grid).steering(pixels)
        gains = reciprocal(torch.einsum("ijl,rcij->lrc", steering.conj()[:, None] * steering, inverse).real)
        image = gains * torch.einsum("il,irc->lrc", steering.conj(), torch.einsum("rcij,jrc->irc", inverse, pixels))
        return Solution.direct(measurement.to_model(image), extras={"power": gains * level})


def _mean(products: Tensor, side: int) -> Tensor:
    parts = (avg_pool2d(each, side, 1, side // 2, count_include_pad=False) for each in (products.real, products.imag))
    return torch.complex(*parts)
