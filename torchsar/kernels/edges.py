"""Passes over the edges of a stencil graph. Their torch twins are the methods of `GraphDifference`."""

import math
from collections.abc import Iterator
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsar.kernels.choice import array, compiled, empty
from torchsar.kernels.threads import in_parts, threads_for


class Clipped(NamedTuple):
    """The multipliers of all edges after a step, with the sums that ADMM needs."""

    multipliers: Tensor
    flow: Tensor  # Λᵀ times them, as planes
    lengths: Tensor  # Σ W · |difference|
    squares: Tensor  # Σ W · |change of the multiplier|²


class Stencil(NamedTuple):
    """Each edge's shift in the flattened image, and the weights (..., edges, pixels and some spare)."""

    shifts: np.ndarray
    weights: Tensor

    def laplacian(self, planes: Tensor) -> Tensor | None:
        """Of planes (..., 1 or 2, pixels); None unless it is compiled."""
        if not (loops := self._loops(planes)):
            return None
        results = []
        for parts, arrays in self._items(planes):
            in_parts(loops.laplacian, parts, *arrays, np.empty((parts, self.weights.shape[-1]), np.float32))
            results.append(torch.from_numpy(arrays[-1]).sum(0)[:, : planes.shape[-1]])
        return torch.stack(results).reshape(planes.shape)

    def clipped(self, planes: Tensor, multipliers: Tensor, bound: Tensor | float, in_place: bool) -> Clipped | None:
        """`multipliers` plus the differences of the planes, clipped to `bound`; None unless it is compiled."""
        batch = planes.shape[:-2]
        if not (loops := self._loops(planes, multipliers, bound)):
            return None
        bounds = (bound * planes.new_ones(*batch, 1, 1)).flatten().tolist()
        if len(bounds) != math.prod(batch):
            return None
        new = multipliers if in_place and multipliers.is_contiguous() else empty(*multipliers.shape).copy_(multipliers)
        tables, flows, sums = array(new).reshape(-1, *new.shape[-3:]), [], []
        for (parts, arrays), *others in zip(self._items(planes), tables, bounds, strict=True):
            sums.append(np.sum(in_parts(loops.clip, parts, *arrays, *others), 0))
            flows.append(torch.from_numpy(arrays[-1]).sum(0)[:, : planes.shape[-1]])
        lengths, squares = torch.from_numpy(np.array(sums, np.float32)).T.reshape(2, *batch)
        return Clipped(new, torch.stack(flows).reshape(planes.shape), lengths, squares)

    def _loops(self, planes: Tensor, *others: Tensor | float) -> ModuleType | None:
        fits = self.weights.shape[:-2] in ((), planes.shape[:-2])
        return (
            compiled("edges", planes.shape[-1] * len(self.shifts) // 4, planes, self.weights, *others) if fits else None
        )

    def _items(self, planes: Tensor) -> Iterator[tuple[int, tuple[np.ndarray, ...]]]:
        length = self.weights.shape[-1] + int(self.shifts.max())
        parts = threads_for(self.weights.shape[-2:].numel())
        weights = array(self.weights).reshape(-1, *self.weights.shape[-2:])
        for index, item in enumerate(
            array(pad(planes, (0, length - planes.shape[-1]))).reshape(-1, planes.shape[-2], length)
        ):
            yield parts, (item, self.shifts, weights[index % len(weights)], np.zeros((parts, *item.shape), np.float32))
