"""What the models of phase history share: weights on the samples, and a geometry for each batch item."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsar.core.errors import InputError, unknown
from torchsar.core.tensors import as_float64, cast_like
from torchsar.core.tracking import is_tracked
from torchsar.geometry import Geometry, Grid
from torchsar.kernels.choice import compiled
from torchsar.linalg.complex import complex_dtype
from torchsar.operators.base import LinearOperator

Backend = Literal["auto", "finufft", "torch"]


class PulsedOperator(LinearOperator):
    """From an image or a volume on `grid` to samples (pulses, frequencies), each times its entry of `weights`."""

    frequencies: Tensor
    positions: Tensor
    weights: Tensor

    def __init__(
        self,
        geometry: Geometry,
        grid: Grid,
        mask: Tensor | ArrayLike | None,
        weights: Tensor | ArrayLike | None,
        backend: Backend,
    ) -> None:
        if not (isinstance(geometry, Geometry) and isinstance(grid, Grid)):
            raise InputError(f"{type(self).__name__} takes a ts.Geometry and then a ts.Grid")
        super().__init__(grid.shape, geometry.shape[-2:])
        if backend not in ("auto", "finufft", "torch"):
            raise unknown("backend", backend, ("auto", "finufft", "torch"))
        if isinstance(weights, Tensor) and is_tracked(weights):
            name = type(self).__name__
            raise InputError(f"{name}'s weights are constants; to learn them, use Diagonal(weights) @ {name}(...)")
        self.grid, self.backend, self.channel_axes = grid, backend, 0 if grid.is_volume else None
        factors = torch.ones(1, 1, dtype=torch.float64, device="cpu")
        for name, values in (("mask", mask), ("weights", weights)):
            if values is not None:
                values = as_float64(name, values)
                try:
                    np.broadcast_shapes(values.shape, factors.shape, geometry.shape)
                except ValueError:
                    raise InputError(
                        f"'{name}' has shape {tuple(values.shape)} but the samples have {geometry.shape}"
                    ) from None
                factors = factors * values
        self.hold("frequencies", geometry.frequencies)
        self.hold("positions", geometry.antenna_positions)
        self.hold("weights", factors)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.weights.shape[:-2], self.frequencies.shape[:-2], self.positions.shape[:-2])

    def mean_gain(self, like: Tensor) -> Tensor:
        return cast_like(self.weights.square().expand(*self.batch_shape, *self.output_shape).sum((-2, -1)), like)

    def absorb(self, weights: Tensor) -> LinearOperator:
        merged = copy.copy(self)
        merged._parameters, merged._buffers = dict(self._parameters), dict(self._buffers)
        merged.hold("weights", self.weights * weights.to(self.weights.device))
        return merged

    def _uses_finufft(self, like: Tensor, is_coarse: bool = True) -> bool:
        """Our compiled loops are faster on images, where the accuracy asked for `is_coarse` enough for them."""
        if self.backend == "finufft" and not like.is_cpu:
            raise InputError(f"backend 'finufft' runs on the CPU only, not on {like.device}; use 'torch' or 'auto'")
        if self.backend == "auto" and like.is_cpu:
            size = math.prod(self.input_shape) + math.prod(self.output_shape)
            return self.grid.is_volume or not (is_coarse and compiled("gridding", size, like.new_empty(0)))
        return self.backend == "finufft"

    def _batched(self, values: Tensor, item: tuple[int, ...]) -> Tensor:
        try:
            shape = np.broadcast_shapes(values.shape, (*self.batch_shape, *item))
        except ValueError:
            raise InputError(
                f"this {type(self).__name__} holds a batch of shape {self.batch_shape} "
                f"but got shape {tuple(values.shape)}"
            ) from None
        return values.to(complex_dtype(values)).expand(shape)


def by_geometry(
    maps: Sequence[Callable[[Tensor], Tensor]], batch: Tensor, takes: Sequence[int], gives: Sequence[int], axes: int = 2
) -> Tensor:
    """Send each batch item, which has this many `axes`, through the map of its geometry."""
    items = batch.reshape(-1, len(maps), *batch.shape[-axes:]).unbind(1)
    results = [apply(group.reshape(len(group), *takes)) for apply, group in zip(maps, items, strict=True)]
    return torch.stack(results, 1).reshape(*batch.shape[:-axes], *gives)
