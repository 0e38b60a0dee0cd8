"""Samples under an operator of the user's."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.tensors import as_tensor, cast_like
from torchsar.data import Header
from torchsar.data.header import Provenance
from torchsar.data.samples import require_finite, with_moved_samples
from torchsar.geometry import Grid
from torchsar.linalg import squared_magnitude
from torchsar.linalg.batch import per_item, reciprocal
from torchsar.linalg.circulant import point_response
from torchsar.measurements.base import Generators, Measurement, choose_hidden
from torchsar.measurements.grids import GridRequest
from torchsar.operators import LinearOperator, Mask
from torchsar.operators.reshaped import Reshaped


@dataclass(frozen=True, init=False, eq=False)
class Measured:
    """`samples ≈ operator(image)`, for `reconstruct` and training in place of a `PhaseHistory`.

    The operator takes images (rows, columns); or, if its `channel_axes` say so, channels or volumes. Leading axes of
    the samples are a batch. The pixels are those of the operator's `grid` if it has one, or of the key `grid`, or else
    1 apart.

    >>> import torchsar as ts
    >>> double = ts.operators.FromFunction(lambda image: 2 * image.flatten(), (1, 2))
    >>> ts.reconstruct(Measured(double, [2j, 4j]), "matched").image
    tensor([[0.+1.j, 0.+2.j]])
    """

    operator: LinearOperator
    samples: Tensor

    def __init__(self, operator: LinearOperator, samples: Tensor | ArrayLike) -> None:
        if not isinstance(operator, LinearOperator):
            raise InputError(
                f"Measured takes a LinearOperator, got {type(operator).__name__}; see ts.operators.FromFunction"
            )
        if operator.space_axes != 2 and not (operator.space_axes == 3 and operator.channel_axes is not None):
            raise InputError(
                f"methods form images, but the operator takes shape {operator.input_shape}; if the first axis is "
                "channels, set its channel_axes to 1, and if layers, to 0; else call a solver directly"
            )
        samples = as_tensor("samples", samples)
        operator.check_output(samples)
        require_finite(samples, "set them to zero, and put a Mask in front of the operator")
        object.__setattr__(self, "operator", operator)
        object.__setattr__(self, "samples", samples)

    def to(self, *arguments: Any, **keywords: Any) -> "Measured":
        """With the samples on another device or in another precision, as by `Tensor.to`. The operator has its own."""
        return with_moved_samples(self, *arguments, **keywords)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its images, with any batch and any channels."""
        batch = self.samples.shape[: self.samples.ndim - len(self.operator.output_shape)]
        return *np.broadcast_shapes(batch, self.operator.batch_shape), *self.operator.input_shape

    @property
    def header(self) -> Header:
        return Header(has_spacing=self._own_grid is not None, provenance=Provenance(type(self.operator).__name__))

    @property
    def metadata(self) -> Mapping[str, Any]:
        return {"operator": type(self.operator).__name__}

    @property
    def _space(self) -> tuple[int, ...]:
        return self.shape[-self.operator.space_axes :]

    @property
    def _own_grid(self) -> Grid | None:
        grids = (getattr(each, "grid", None) for each in self.operator.modules())
        return next((each for each in grids if isinstance(each, Grid) and each.shape == self._space), None)


@dataclass(frozen=True, eq=False)
class OperatorMeasurement(Measurement):
    """What the other measurements know from their geometry, this one takes from its operator's response to a point."""

    present: Tensor | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, data: Measured, request: GridRequest, like: Tensor) -> "OperatorMeasurement":
        shape, own = data._space, data._own_grid or Grid(data._space, 1.0)
        if request.shape not in (None, shape):
            raise InputError(f"grid.shape is {request.shape}, but the operator takes images of shape {shape}")
        grid = Grid(shape, request.spacing or own.spacing, request.center or own.center)
        operator, samples = data.operator, data.samples.to(like)
        if len(operator.output_shape) != 2 or operator.channel_axes:
            # The pipeline takes the last two axes of the samples for one problem's.
            samples = samples.flatten(-len(operator.output_shape))[..., None, :]
            operator = Reshaped(operator, operator.input_shape, samples.shape[-2:])
        return cls(data, grid, operator, samples, None)  # type: ignore[arg-type]

    def matched(self, window: str = "none") -> Tensor:
        if window != "none":
            raise InputError("these data have no known band to put a window on; leave out method.window")
        vars(self)["_adjoint"] = image = self.operator.adjoint(self.samples)
        gain = self.operator.mean_gain(image) * image.real.new_ones(image.shape[: -len(self.operator.input_shape)])
        return image * per_item(reciprocal(gain), image)

    @property
    def count(self) -> Tensor:
        count = torch.tensor(math.prod(self.samples.shape[-2:])) if self.present is None else self.present.sum((-2, -1))
        return cast_like(count, self.samples).expand(self.samples.shape[:-2])

    @property
    def intensity_factor(self) -> Tensor:
        return squared_magnitude(self._response).sum((-2, -1))

    @property
    def resolution(self) -> tuple[float, float]:
        power = squared_magnitude(self._response).reshape(-1, *self.grid.shape).mean(0)
        return float(power[0].sum()) * self.grid.spacing[0], float(power[:, 0].sum()) * self.grid.spacing[1]

    def hide(self, share: float, random: Generators) -> tuple[Measurement, Measurement]:
        present = (
            torch.ones(self.samples.shape[-2:], dtype=torch.bool, device="cpu")
            if self.present is None
            else self.present
        )
        hidden = choose_hidden(present, share, random)
        left, part = (
            replace(self, operator=Mask(each) @ self.operator, samples=Mask(each)(self.samples), present=each)
            for each in (present & ~hidden, hidden)
        )
        return left, part

    def with_joint_channels(self) -> Measurement:
        return self if self.operator.channel_axes else super().with_joint_channels()

    @cached_property
    def _response(self) -> Tensor:
        """With a peak of 1 at the first pixel."""
        with torch.no_grad():
            response = point_response(self.operator.normal, self.reference, axes := len(self.grid.shape))
            return response * per_item(reciprocal(response.flatten(-axes)[..., 0].real), response)

    def _band_middle(self) -> Tensor:
        axes = (-1, -2, -3)[: len(self.grid.shape)]
        turns = [(self._response * self._response.roll(1, axis).conj()).sum(axes).angle() for axis in axes]
        return torch.stack([each.double().cpu() / step for each, step in zip(turns, self.grid.spacing, strict=True)])
