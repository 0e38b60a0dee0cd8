"""The Fourier transform between two sets of scattered points: `y[s] = Σ x[m] · exp(j · targets[s] · sources[m])`.

Both sets are (2, count) or (3, count), and centred on zero. Each implementation maps (batch, sources) to
(batch, targets) and back, and records no gradients.
"""

import math
import os
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsar.core.memory import require_memory
from torchsar.core.tensors import cast_like
from torchsar.kernels.gridding import WIDEST_COMPILED, KaiserBessel
from torchsar.kernels.threads import threads_for
from torchsar.linalg.complex import cis, wrap
from torchsar.operators.nufft import Gridding

_CHUNK_ENTRIES, _BYTES_PER_CELL = 2**20, 16
_SINGLE_ROUNDING = 2e-7  # of the largest phase


def scattered_transform(sources: Tensor, targets: Tensor, tolerance: float, like: Tensor, finufft: bool) -> Any:
    """The implementation that suits. The fast ones need a raster with a point for each resolution cell."""
    raster = math.prod((2 * sources.abs().amax(1) * targets.abs().amax(1)).clamp(min=1).tolist())
    if sources.shape[1] * targets.shape[1] < raster:
        return ScatteredSum(sources, targets, like)
    what = "a grid whose pixels are so much coarser than the resolution"
    require_memory(_BYTES_PER_CELL * raster, what, "lower grid.spacing and the extent", like.device)
    return (ScatteredFinufft if finufft else ScatteredGridding)(sources, targets, tolerance, like)


class ScatteredSum:
    """Term by term, for a few points that lie far apart."""

    def __init__(self, sources: Tensor, targets: Tensor, like: Tensor) -> None:
        self.sources, self.like = sources, like
        self.runs = targets.split(max(1, _CHUNK_ENTRIES // sources.shape[1]), 1)

    def forward(self, values: Tensor) -> Tensor:
        return torch.cat([values @ self._phases(run) for run in self.runs], 1)

    def adjoint(self, values: Tensor) -> Tensor:
        parts = values.split(self.runs[0].shape[1], 1)
        return reduce(torch.add, (part @ self._phases(run).mH for part, run in zip(parts, self.runs, strict=True)))

    def _phases(self, targets: Tensor) -> Tensor:
        return cis(cast_like(wrap(self.sources.T @ targets), self.like))


class ScatteredFinufft:
    """By FINUFFT's type 3, on the CPU."""

    def __init__(self, sources: Tensor, targets: Tensor, tolerance: float, like: Tensor) -> None:
        largest = float(sources.abs().amax(1) @ targets.abs().amax(1))
        is_single = like.dtype == torch.complex64 and tolerance > max(1e-5, _SINGLE_ROUNDING * largest)
        self.dtype, self.tolerance = torch.complex64 if is_single else torch.complex128, tolerance
        self.points = [each.to(self.dtype.to_real()).contiguous().numpy() for each in (*sources, *targets)]
        self.axes = len(sources)
        self.plans: dict[int, Any] = {}

    @property
    def plan(self) -> Any:
        """One per process, as for `Finufft`."""
        if (process := os.getpid()) not in self.plans:
            import finufft

            settings: dict[str, Any] = {
                "eps": self.tolerance,
                "dtype": str(self.dtype).removeprefix("torch."),
                "upsampfac": 1.25 if self.tolerance > 1e-8 else 2.0,
                "nthreads": threads_for(len(self.points[0]) + len(self.points[-1])),
            }
            plan = finufft.Plan(3, self.axes, isign=1, **settings)
            plan.setpts(**dict(zip("xyz"[: self.axes] + "stu"[: self.axes], self.points, strict=True)))
            self.plans[process] = plan
        return self.plans[process]

    def forward(self, values: Tensor) -> Tensor:
        return self._each(self.plan.execute, values, len(self.points[-1]))

    def adjoint(self, values: Tensor) -> Tensor:
        return self._each(self.plan.execute_adjoint, values, len(self.points[0]))

    def _each(self, execute: Any, batch: Tensor, count: int) -> Tensor:
        results = batch.new_empty(len(batch), count, dtype=self.dtype)
        for item, result in zip(batch.to(self.dtype).numpy(force=True), results.numpy(), strict=True):
            execute(np.ascontiguousarray(item), out=result)
        return results.to(batch.dtype)


class ScatteredGridding:
    """On any device: from the sources to an even raster of frequencies, and from that to the targets."""

    def __init__(self, sources: Tensor, targets: Tensor, tolerance: float, like: Tensor) -> None:
        is_double = like.dtype == torch.complex128
        digits, oversampling = -math.log10(tolerance), 2.0 if is_double else 1.3
        width = min(13, 2 + math.ceil(digits)) if is_double else min(WIDEST_COMPILED, math.ceil(1.2 + 1.55 * digits))
        steps = math.pi / oversampling / sources.abs().amax(1, keepdim=True).clamp(min=1e-30)
        places = targets / steps
        shape = tuple(2 * (math.ceil(reach + width / 2) + 1) for reach in places.abs().amax(1).tolist())
        self.to_raster = Gridding(-sources * steps, shape, like, width, oversampling)
        places = places + places.new_tensor(shape)[:, None] / 2
        self.kernel = KaiserBessel(places, shape, width, like, oversampling)
        self.correction = self.kernel.correction(sources * steps).prod(0).to(like.device, like.dtype.to_real())

    def forward(self, values: Tensor) -> Tensor:
        return self.kernel.gather(self.to_raster.adjoint(values * self.correction))

    def adjoint(self, values: Tensor) -> Tensor:
        return self.to_raster.forward(self.kernel.scatter(values)) * self.correction
