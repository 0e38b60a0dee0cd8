"""The non-uniform Fourier transform `y[m] = Σ x[r, c] · exp(j · (ω_row[m] · r + ω_column[m] · c))`.

Indices count from the middle pixel, and a volume has a third. Both implementations map (batch, *shape) to
(batch, points) and back, and record no gradients.
"""

import math
import os
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsar.core.tensors import cast_like, centered_range
from torchsar.kernels.fourier import Window, fast_length, transform
from torchsar.kernels.gridding import WIDEST_COMPILED, KaiserBessel
from torchsar.kernels.threads import threads_for
from torchsar.linalg.complex import wrap


class Finufft:
    """The transform by FINUFFT, on the CPU.

    It always runs in float64: float32 frequencies alone would cost 1e-4 on a grid of a thousand pixels.
    """

    def __init__(self, omega: Tensor, shape: tuple[int, ...], like: Tensor) -> None:
        self.shape, self.points = shape, omega.shape[1]
        self.omega = wrap(omega).contiguous().numpy(force=True)
        self.is_double = like.dtype == torch.complex128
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


class Gridding:
    """The transform on any device: an FFT on a finer grid, and Kaiser–Bessel interpolation."""

    def __init__(
        self, omega: Tensor, shape: tuple[int, ...], like: Tensor, width: int | None = None, oversampling: float = 1.5
    ) -> None:
        if like.dtype == torch.complex128:
            width, oversampling = width or 13, 2.0
        fine = tuple(fast_length(oversampling * count) for count in shape)
        places = omega * (omega.new_tensor(fine)[:, None] / (2 * math.pi))
        self.kernel = KaiserBessel(places, fine, width or WIDEST_COMPILED, like, oversampling)
        self.pixels, self.raster = list(map(Window.centred, shape, fine)), list(map(Window.whole, fine))
        corrections = (
            self.kernel.correction(2 * math.pi / length * centered_range(count, omega.device))
            for _, count, length in self.pixels
        )
        self.correction = reduce(
            lambda outer, inner: outer[..., None] * inner, (cast_like(c, like) for c in corrections)
        )

    def forward(self, images: Tensor) -> Tensor:
        return self.kernel.gather(transform(images * self.correction, self.pixels, self.raster, 1))

    def adjoint(self, samples: Tensor) -> Tensor:
        return transform(self.kernel.scatter(samples), self.raster, self.pixels, -1).mul_(self.correction)
