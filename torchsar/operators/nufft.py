"""The non-uniform Fourier transform `y[m] = Σ x[r, c] · exp(j · (ω_row[m] · r + ω_column[m] · c))`.

Indices count from the middle pixel. Both implementations map (batch, rows, columns) to (batch, points) and back,
and record no gradients.
"""

import math
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torchsar.geometry import centered_range

_POINTS_PER_THREAD = 20_000  # below this, threads cost more than they save
_CHUNK_ENTRIES = 2**22
_FIRST_PROCESS = os.getpid()


def threads_for(points: int) -> int:
    """How many FINUFFT is to use. A forked child that asked OpenMP for any would hang."""
    return min(torch.get_num_threads(), 1 + points // _POINTS_PER_THREAD) if os.getpid() == _FIRST_PROCESS else 1


class Finufft:
    """The transform by FINUFFT, on the CPU.

    It always runs in float64: float32 frequencies alone would cost 1e-4 on a grid of a thousand pixels.
    """

    def __init__(self, omega: Tensor, shape: tuple[int, int], like: Tensor) -> None:
        self.shape, self.points = shape, omega.shape[1]
        self.omega, self.is_double = omega.contiguous().numpy(force=True), like.dtype == torch.complex128
        self.plans: dict[int, Any] = {}

    @property
    def plan(self) -> Any:
        """One per process, since its threads do not survive a fork."""
        if (process := os.getpid()) not in self.plans:
            import finufft  # its OpenMP runtime may clash with torch's, so backend=torch must never load it

            tolerance, oversampling = (1e-11, 2.0) if self.is_double else (1e-5, 1.25)
            threads = threads_for(self.points + math.prod(self.shape))
            plan = finufft.Plan(2, self.shape, eps=tolerance, isign=1, upsampfac=oversampling, nthreads=threads)
            plan.setpts(*self.omega)
            self.plans[process] = plan
        return self.plans[process]

    def forward(self, images: Tensor) -> Tensor:
        return self._each(self.plan.execute, images, (self.points,))

    def adjoint(self, samples: Tensor) -> Tensor:
        return self._each(self.plan.execute_adjoint, samples, self.shape)

    @staticmethod
    def _each(execute: Callable[[np.ndarray], np.ndarray], batch: Tensor, shape: tuple[int, ...]) -> Tensor:
        results = batch.new_empty(len(batch), *shape)
        for item, result in zip(batch.numpy(force=True), results, strict=True):
            result.copy_(torch.from_numpy(execute(np.ascontiguousarray(item, dtype=np.complex128))))
        return results


class KaiserBessel:
    """Interpolation from a periodic raster of `shape`, twice as fine as its band needs, to `places` (2, points).

    Points are handled in chunks, so the memory beyond the raster and the per-axis weights is bounded.
    """

    def __init__(self, places: Tensor, shape: tuple[int, ...], width: int, like: Tensor) -> None:
        self.shape, self.points, self.width = shape, places.shape[1], width
        self.beta = math.pi * math.sqrt((0.75 * width) ** 2 - 0.8)  # Beatty et al. 2005
        first = (places - width / 2).ceil()
        distances = (first - places)[..., None] + torch.arange(width, device=places.device)
        weights = torch.special.i0(self.beta * (1 - (2 * distances / width) ** 2).clamp(min=0).sqrt())
        self.first = first.long().to(like.device)
        self.weights = (weights / math.exp(self.beta)).to(like.device, like.dtype.to_real())

    def correction(self, omega: Tensor) -> Tensor:
        """The inverse of the kernel's Fourier transform, at these radians per step of the raster."""
        root = (self.beta**2 - (self.width / 2 * omega) ** 2).sqrt()
        return math.exp(self.beta) * root / (self.width * root.sinh())

    def gather(self, rasters: Tensor) -> Tensor:
        flat = rasters.flatten(1)
        return torch.cat([(flat[:, index] * weights).sum(-1) for _, index, weights in self._chunks(len(flat))], 1)

    def scatter(self, values: Tensor) -> Tensor:
        """The adjoint of `gather`."""
        flat = values.new_zeros(len(values), math.prod(self.shape))
        for run, index, weights in self._chunks(len(values)):
            flat.index_add_(1, index.flatten(), (values[:, run, None] * weights).flatten(1))
        return flat.unflatten(1, self.shape)

    def _chunks(self, batch: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Runs of points, with the flat index and the weight of each point's neighbours."""
        size = max(1, _CHUNK_ENTRIES // (batch * self.width**2))
        offsets = torch.arange(self.width, device=self.weights.device)
        for start in range(0, self.points, size):
            run = slice(start, start + size)
            rows, columns = ((first[run, None] + offsets) % n for first, n in zip(self.first, self.shape, strict=True))
            index = rows[:, :, None] * self.shape[1] + columns[:, None, :]
            weights = self.weights[0][run, :, None] * self.weights[1][run, None, :]
            yield run, index.flatten(1), weights.flatten(1)


class Gridding:
    """The transform in torch alone, for any device: an FFT on a doubled grid, and Kaiser–Bessel interpolation."""

    def __init__(self, omega: Tensor, shape: tuple[int, int], like: Tensor, width: int | None = None) -> None:
        self.fine = tuple(next_fast_len(2 * count) for count in shape)
        places = torch.stack([each * (fine / (2 * math.pi)) for each, fine in zip(omega, self.fine, strict=True)])
        self.kernel = KaiserBessel(places, self.fine, width or (13 if like.dtype == torch.complex128 else 7), like)
        lags = [(centered_range(count, omega.device), fine) for count, fine in zip(shape, self.fine, strict=True)]
        self.bins = [each.long().to(like.device) % fine for each, fine in lags]
        corrections = (self.kernel.correction(2 * math.pi / fine * each) for each, fine in lags)
        self.correction = torch.outer(*corrections).to(like.device, like.dtype.to_real())

    def forward(self, images: Tensor) -> Tensor:
        padded = images.new_zeros(len(images), *self.fine)
        padded[:, self.bins[0][:, None], self.bins[1]] = images * self.correction
        return self.kernel.gather(torch.fft.ifft2(padded, norm="forward"))

    def adjoint(self, samples: Tensor) -> Tensor:
        return torch.fft.fft2(self.kernel.scatter(samples))[:, self.bins[0][:, None], self.bins[1]] * self.correction
