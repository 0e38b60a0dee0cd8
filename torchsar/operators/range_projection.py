"""Exact ranges by a finely sampled range profile for each pulse, for antennas that are near a volume."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsar.core.tensors import cast_like, centered_range
from torchsar.geometry.ranges import ranges_to
from torchsar.kernels.projection import Projection
from torchsar.linalg.complex import cis, wrap
from torchsar.operators.range_factors import Scene

_PROFILE_ENTRIES = 2**21
# Lagrange's interpolation errs by less than this factor, times the radians between bins to the power of its width.
_ERROR_FACTORS = {2: 1 / 2, 6: 1 / 204}
_FINEST_LINEAR = 1e-4


class RangeProjection:
    """Between (batch, voxels) and (batch, pulses, frequencies). All pulses share one list of frequencies."""

    def __init__(self, scene: Scene, tolerance: float, like: Tensor) -> None:
        (low, high), band = scene.pixels.aminmax(dim=0), scene.wavenumbers[0]
        ranges = ranges_to(scene.antenna_positions, ((low + high) / 2)[None])[:, 0]
        radius, middle = float((high - low).norm()) / 2, float(band.min() + band.max()) / 2
        width = 2 if tolerance >= _FINEST_LINEAR else 6
        step = (tolerance / _ERROR_FACTORS[width]) ** (1 / width) / max(float(band.max()) - middle, 1e-6 * middle)
        bins = 2 * (math.ceil(radius / step) + width)
        self.whole = Projection(scene.pixels.T.contiguous(), scene.antenna_positions, ranges, middle, step, bins, width)
        turns = step * (band - middle)
        droop = (turns / (2 * math.pi)).sinc().square() if width == 2 else 1  # that of linear interpolation
        self.to_band = cast_like(cis(wrap(centered_range(bins)[:, None] * turns)) / droop, like)
        self.factors = cast_like(cis(wrap((scene.reference - ranges)[:, None] * band)), like)

    def forward(self, volumes: Tensor) -> Tensor:
        return torch.cat([each.project(volumes) @ self.to_band for _, each in self._blocks()], 1) * self.factors

    def adjoint(self, samples: Tensor) -> Tensor:
        samples, volumes = samples * self.factors.conj(), samples.new_zeros(len(samples), self.whole.places.shape[1])
        for pulses, each in self._blocks():
            volumes += each.backproject(samples[:, pulses] @ self.to_band.mH)
        return volumes

    def _blocks(self) -> Iterator[tuple[slice, Projection]]:
        whole, size = self.whole, max(2, _PROFILE_ENTRIES // self.whole.bins)
        for first in range(0, len(whole.ranges), size):
            run = slice(first, first + size)
            yield run, whole._replace(antenna_positions=whole.antenna_positions[run], ranges=whole.ranges[run])
