"""Kaiser–Bessel interpolation between a raster and scattered points."""

import math
from collections.abc import Iterator
from functools import cache, cached_property
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from torchsar.kernels.choice import array, compiled
from torchsar.kernels.threads import in_parts, threads_for

WIDEST_COMPILED = 8
_CHUNK_ENTRIES = 2**22
_TABLE_STEPS = 1024  # linear interpolation between them is good to 1e-7


class KaiserBessel:
    """Interpolation from a periodic raster of `shape` to `places` (axes, points), over `width` steps along each axis.

    The raster is `oversampling` times as fine as its band needs. The memory beyond it grows with the points alone.
    """

    def __init__(
        self, places: Tensor, shape: tuple[int, ...], width: int, like: Tensor, oversampling: float = 2.0
    ) -> None:
        self.shape, self.points, self.width = shape, places.shape[1], width
        self.beta = math.pi * math.sqrt((width * (1 - 0.5 / oversampling)) ** 2 - 0.8)  # Beatty et al. 2005
        starts = places - width / 2
        first = starts.ceil()
        self.fractions = (first - starts).to(like.dtype.to_real()).to(like.device)
        sizes = places.new_tensor(shape)[:, None]
        self.first = (first - sizes * (first / sizes).floor_()).int().to(like.device)

    def correction(self, omega: Tensor) -> Tensor:
        """The inverse of the kernel's Fourier transform, at these radians per step of the raster."""
        root = (self.beta**2 - (self.width / 2 * omega) ** 2).sqrt()
        return 2 / self.width * root * (self.beta - root).exp() / -(-2 * root).expm1()

    def gather(self, rasters: Tensor) -> Tensor:
        """From (batch, *shape) to (batch, points)."""
        if loops := self._loops(rasters):
            values = rasters.new_empty(len(rasters), self.points)
            for raster, each in zip(array(rasters), values.numpy(), strict=True):
                parts = threads_for(self.points, 2**13)
                in_parts(loops.gather, parts, raster, *self._arrays, each, _buffers(parts))
            return values
        flat = rasters.flatten(1)
        return torch.cat([(flat[:, index] * weights).sum(-1) for _, index, weights in self._chunks(len(flat))], 1)

    def scatter(self, values: Tensor) -> Tensor:
        """The adjoint of `gather`."""
        if loops := self._loops(values):
            rasters, parts = values.new_empty(len(values), *self.shape), threads_for(self.points, 2**13)
            bounds = np.r_[0, self._ordered_rows[np.arange(1, parts) * len(self._ordered_rows) // parts], self.shape[0]]
            for raster, each in zip(rasters.numpy(), array(values), strict=True):
                in_parts(loops.scatter, parts, raster, *self._arrays, each, _buffers(parts), bounds.astype(np.int64))
            return rasters
        flat = values.new_zeros(len(values), math.prod(self.shape))
        for run, index, weights in self._chunks(len(values)):
            flat.index_add_(1, index.flatten(), (values[:, run, None] * weights).flatten(1))
        return flat.unflatten(1, self.shape)

    def _loops(self, like: Tensor) -> ModuleType | None:
        fits = len(self.shape) == 2 and self.width <= WIDEST_COMPILED <= min(self.shape)
        return compiled("gridding", self.points + math.prod(self.shape) // 4, like) if fits else None

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
        first = array(self.first).clip(0, np.array(self.shape, np.int32)[:, None] - 1)  # whatever absurd places gave
        return first, array(self.fractions.nan_to_num()) * _TABLE_STEPS, _table(self.width, self.beta), self.width

    @cached_property
    def _ordered_rows(self) -> np.ndarray:
        """Of some of the points, so that threads can get equal shares."""
        return np.sort(self._arrays[0][0, :: 1 + 2 * (self.points // 2000)])

    @cached_property
    def _weights(self) -> Tensor:
        return _profile(self.fractions, self.width, self.beta)

    def _chunks(self, batch: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Runs of points, with the flat index and the weight of each point's neighbours."""
        size = max(1, _CHUNK_ENTRIES // (batch * self.width ** len(self.shape)))
        offsets = torch.arange(self.width, device=self.first.device)
        for start in range(0, self.points, size):
            run = slice(start, start + size)
            index, *others = ((first[run, None] + offsets) % n for first, n in zip(self.first, self.shape, strict=True))
            weights = self._weights[0][run]
            for own, count, factors in zip(others, self.shape[1:], self._weights[1:], strict=True):
                index = (index[:, :, None] * count + own[:, None, :]).flatten(1)
                weights = (weights[:, :, None] * factors[run, None, :]).flatten(1)
            yield run, index, weights


def _profile(fractions: Tensor, width: int, beta: float) -> Tensor:
    distances = fractions[..., None] + (torch.arange(width, device=fractions.device) - width / 2)
    return torch.special.i0(beta * (1 - (2 * distances / width) ** 2).clamp(min=0).sqrt()) / math.exp(beta)


@cache
def _table(width: int, beta: float) -> np.ndarray:
    table = torch.zeros(_TABLE_STEPS + 2, WIDEST_COMPILED, dtype=torch.complex64, device="cpu")
    table[:-1, :width] = _profile(torch.from_numpy(np.linspace(0, 1, _TABLE_STEPS + 1)), width, beta)
    return table.numpy()


def _buffers(parts: int) -> np.ndarray:
    return np.empty((parts, 8 * WIDEST_COMPILED), np.complex64)  # far enough apart to share no cache line
