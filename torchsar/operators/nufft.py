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
        """One per process. OpenMP's threads do not survive a fork, and a child that asked for them would hang."""
        if (process := os.getpid()) not in self.plans:
            import finufft  # its OpenMP runtime may clash with torch's, so backend=torch must never load it

            tolerance, oversampling = (1e-11, 2.0) if self.is_double else (1e-5, 1.25)
            most = torch.get_num_threads() if process == _FIRST_PROCESS else 1
            threads = min(most, 1 + (self.points + math.prod(self.shape)) // _POINTS_PER_THREAD)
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


class Gridding:
    """The transform in torch alone, for any device: an FFT on a doubled grid, and Kaiser–Bessel interpolation.

    Points are handled in chunks, so the memory beyond the grid and the per-axis weights is bounded.
    """

    def __init__(self, omega: Tensor, shape: tuple[int, int], like: Tensor) -> None:
        self.shape, self.points = shape, omega.shape[1]
        self.width = 13 if like.dtype == torch.complex128 else 7
        self.fine = tuple(next_fast_len(2 * count) for count in shape)
        real = like.dtype.to_real()
        self.first, self.weights, self.bins, corrections = [], [], [], []
        for frequencies, count, fine in zip(omega, shape, self.fine, strict=True):
            first, weights, correction = self._axis(frequencies, count, fine)
            self.first.append(first.to(like.device))
            self.weights.append(weights.to(like.device, real))
            self.bins.append(centered_range(count, omega.device).long().to(like.device) % fine)
            corrections.append(correction.to(like.device, real))
        self.correction = torch.outer(*corrections)

    def _axis(self, omega: Tensor, count: int, fine: int) -> tuple[Tensor, Tensor, Tensor]:
        """Each point's first neighbour and weights, and the inverse of the kernel's Fourier transform."""
        half = self.width / 2
        beta = math.pi * math.sqrt((0.75 * self.width) ** 2 - 0.8)  # Beatty et al. 2005, for a doubled grid
        place = omega * (fine / (2 * math.pi))
        first = (place - half).ceil()
        distance = (first - place)[:, None] + torch.arange(self.width, device=omega.device)
        weights = torch.special.i0(beta * (1 - (distance / half) ** 2).clamp(min=0).sqrt())
        root = (beta**2 - (2 * math.pi * half / fine * centered_range(count, omega.device)) ** 2).sqrt()
        peak = math.exp(beta)
        return first.long(), weights / peak, peak * root / (self.width * root.sinh())

    def _chunks(self, batch: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Runs of points, with the flat index and the weight of each point's neighbours."""
        size = max(1, _CHUNK_ENTRIES // (batch * self.width**2))
        offsets = torch.arange(self.width, device=self.correction.device)
        for start in range(0, self.points, size):
            run = slice(start, start + size)
            rows, columns = ((first[run, None] + offsets) % n for first, n in zip(self.first, self.fine, strict=True))
            index = rows[:, :, None] * self.fine[1] + columns[:, None, :]
            weights = self.weights[0][run, :, None] * self.weights[1][run, None, :]
            yield run, index.flatten(1), weights.flatten(1)

    def forward(self, images: Tensor) -> Tensor:
        padded = images.new_zeros(len(images), *self.fine)
        padded[:, self.bins[0][:, None], self.bins[1]] = images * self.correction
        spectrum = torch.fft.ifft2(padded, norm="forward").flatten(1)
        return torch.cat([(spectrum[:, index] * weights).sum(-1) for _, index, weights in self._chunks(len(images))], 1)

    def adjoint(self, samples: Tensor) -> Tensor:
        spectrum = samples.new_zeros(len(samples), math.prod(self.fine))
        for run, index, weights in self._chunks(len(samples)):
            spectrum.index_add_(1, index.flatten(), (samples[:, run, None] * weights).flatten(1))
        padded = torch.fft.fft2(spectrum.unflatten(1, self.fine))
        return padded[:, self.bins[0][:, None], self.bins[1]] * self.correction
