"""Projection of voxels onto the range profile of each pulse, and backprojection."""

import math
from collections.abc import Iterator
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsar.core.tensors import cast_like
from torchsar.geometry.ranges import ranges_to
from torchsar.kernels.choice import array, compiled
from torchsar.kernels.threads import in_parts, threads_for
from torchsar.linalg.complex import cis, wrap

_CHUNK_ENTRIES = 2**21
_RUN = 512  # voxels; their ranges stay in a core's cache


class Projection(NamedTuple):
    """A voxel that is `path` nearer than a pulse's `ranges` lies `path / step` from the middle one of its `bins`.

    It is spread over `width` bins by Lagrange's weights, with the phase `wavenumber · path`. The tensors are float64.
    """

    places: Tensor
    """(3, voxels)."""
    antenna_positions: Tensor
    ranges: Tensor
    wavenumber: float
    step: float
    bins: int
    width: int

    def project(self, values: Tensor) -> Tensor:
        """From (batch, voxels) to (batch, pulses, bins)."""
        profiles = values.new_zeros(len(values), len(self.ranges), self.bins)
        if loops := self._loops(values):
            for voxels, each in zip(array(values), profiles.numpy(), strict=True):
                self._run(loops.project, voxels, each)
            return profiles
        for run, index, weights in self._chunks(values):
            profiles.view(len(values), -1).index_add_(1, index.flatten(), (values[:, None, run] * weights).flatten(1))
        return profiles

    def backproject(self, profiles: Tensor) -> Tensor:
        """The adjoint of `project`."""
        if loops := self._loops(profiles):
            values = profiles.new_zeros(len(profiles), self.places.shape[1])
            for voxels, each in zip(values.numpy(), array(profiles), strict=True):
                self._run(loops.backproject, voxels, each)
            return values
        flat = profiles.flatten(1)
        return torch.cat([(flat[:, index] * weights.conj()).sum(1) for _, index, weights in self._chunks(flat)], 1)

    def _loops(self, like: Tensor) -> ModuleType | None:
        return compiled("projection", len(self.ranges) * self.places.shape[1] // 64, like) if self.width == 2 else None

    def _run(self, loop: object, voxels: np.ndarray, profiles: np.ndarray) -> None:
        assert callable(loop)
        parts = threads_for(len(self.ranges) * len(voxels))
        geometry = map(array, (self.places, self.antenna_positions, self.ranges))
        buffers = np.empty((parts, _RUN)), np.empty((parts, _RUN), np.uint32), np.empty((parts, 3, _RUN), np.float32)
        in_parts(loop, parts, voxels, profiles, *geometry, self.wavenumber / (2 * math.pi), 1 / self.step, *buffers)

    def _chunks(self, like: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Runs of voxels, with the flat index and the weight of their bins, (width · pulses, voxels)."""
        device = "cpu" if like.is_mps else like.device  # Apple's GPUs have no float64
        places, antennas, ranges = (each.to(device) for each in (self.places.T, self.antenna_positions, self.ranges))
        middles = self.bins * torch.arange(len(ranges), device=like.device)[:, None] + self.bins // 2
        size, taps = max(1, _CHUNK_ENTRIES // (len(like) * len(ranges) * self.width)), range(self.width)
        for start in range(0, len(places), size):
            paths = ranges[:, None] - ranges_to(antennas, places[start : start + size])
            first = (paths / self.step).floor() - (self.width // 2 - 1)
            at, phases = cast_like(paths / self.step - first, like), cis(cast_like(wrap(self.wavenumber * paths), like))
            weights = [
                phases * math.prod((at - other) / (tap - other) for other in taps if other != tap) for tap in taps
            ]
            index = middles + first.long().to(like.device)
            yield slice(start, start + size), torch.cat([index + tap for tap in taps]), torch.cat(weights)
