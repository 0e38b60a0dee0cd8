"""Phase history as a measurement."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchsar.core.reuse import reused
from torchsar.core.tensors import cast_like, typical_step
from torchsar.data import PhaseHistory
from torchsar.data.bands import taper, window_samples
from torchsar.geometry import Geometry, Grid
from torchsar.geometry.grid import positions_of
from torchsar.geometry.ranges import RADIANS_PER_METRE_HERTZ, curvature_to, directions_of, wavevectors
from torchsar.linalg import squared_magnitude
from torchsar.linalg.batch import per_item, ratio, reciprocal
from torchsar.linalg.circulant import point_response
from torchsar.linalg.complex import cis, wrap
from torchsar.measurements.base import Generators, Measurement, choose_hidden
from torchsar.operators import ExactRange, LinearOperator, Spotlight
from torchsar.operators.diagonal import Modulation
from torchsar.operators.pulsed import Backend

_SAME_LOOK = 0.02  # radians
_HOST_SAMPLES = 2**18  # up to this many, the geometry stays on the host, where its tables are kept between steps


@dataclass(frozen=True, eq=False)
class PulseMeasurement(Measurement):
    """Phase history under plane waves or exact ranges."""

    data: PhaseHistory
    backend: Backend
    chirp: Tensor | None = None
    """With exact ranges, what the wavefronts' curvature does to the image's phase. Solvers work without it, so that
    the band lies in one place throughout the image, as it does for plane waves."""

    @classmethod
    def of(
        cls, data: PhaseHistory, grid: Grid, like: Tensor, backend: Backend, exact: bool = False
    ) -> "PulseMeasurement":
        geometry = data.geometry

        def build() -> tuple[LinearOperator, Tensor | None]:
            operator = (ExactRange if exact else Spotlight)(geometry, grid, mask=data.mask, backend=backend)
            if not exact:
                is_large = math.prod(geometry.shape) > _HOST_SAMPLES
                return operator.to(like.device) if like.is_cuda and is_large else operator, None
            chirp = cast_like(_chirp(geometry, grid), like)
            return operator @ Modulation(chirp, grid.shape), chirp

        tensors, items = (geometry.frequencies, geometry.antenna_positions, data.mask), math.prod(data.shape[:-2])
        size = data.samples.numel() + 4 * items * math.prod(grid.shape)
        operator, chirp = reused(build, (grid, backend, exact, like.dtype, like.device), tensors, size)
        return cls(data, grid, operator, data.samples.to(like), None, backend, chirp)

    def of_other(self, data: PhaseHistory, grid: Grid) -> "PulseMeasurement":
        """Under the same model."""
        other = self.of(data, grid, self.samples, self.backend, self.chirp is not None)
        return replace(other, seed=self.seed, noise_gain=self.noise_gain)

    def on_host(self) -> "PulseMeasurement":
        """The same data and model on the CPU."""
        if self.samples.is_cpu:
            return self
        return self.of(self.data, self.grid, self.samples.cpu(), self.backend, self.chirp is not None)

    def restore(self, image: Tensor) -> Tensor:
        return image if self.chirp is None else image * self.chirp

    def to_model(self, image: Tensor) -> Tensor:
        return image if self.chirp is None else image * self.chirp.conj()

    def window(self, name: str) -> Tensor:
        """The weight of each sample: the named window across the aperture and across the band; zero if missing."""
        geometry, samples = self.data.geometry, window_samples(name)
        across_pulses, across_band = (
            taper(samples, _places(each)) for each in (geometry.azimuth, geometry.frequencies)
        )
        return cast_like(across_pulses[..., None] * across_band * self.data.present, self.samples)

    def matched(self, window: str = "none") -> Tensor:
        weights = None if window == "none" else self.window(window)
        image = self.operator.adjoint(self.samples if weights is None else self.samples * weights)
        if weights is None:
            vars(self)["_adjoint"] = image
        total = self.count if weights is None else weights.sum((-2, -1))
        return image * per_item(reciprocal(total), image)

    @property
    def frequency_share(self) -> Tensor:
        shares = self.data.present.double().mean(-1)
        return cast_like(shares.sum(-1) / (shares > 0).sum(-1), self.samples)[..., None, None]

    @property
    def count(self) -> Tensor:
        return cast_like(self.data.present.sum((-2, -1)), self.samples)

    @property
    def intensity_factor(self) -> Tensor:
        with torch.no_grad():
            response = point_response(self.operator.normal, self.reference)
            return squared_magnitude(response * per_item(reciprocal(self.count), response)).sum((-2, -1))

    def sample_order(self) -> Tensor:
        geometry = self.data.geometry
        pulses, count = geometry.shape[-2:]
        in_pulse = torch.arange(pulses, device="cpu")[:, None] * count + geometry.frequencies.argsort(stable=True)
        by_azimuth = geometry.azimuth.argsort(stable=True)[..., None].expand(geometry.shape)
        return in_pulse.expand(geometry.shape).gather(-2, by_azimuth)

    def hide(self, share: float, random: Generators) -> tuple[Measurement, Measurement]:
        data, pulses = self.data, self.samples.shape[-2]
        if isinstance(random, Sequence):
            hidden = choose_hidden(data.present.any(-1, keepdim=True), share, random)
            left, part = (replace(data, mask=data.present & each) for each in (~hidden, hidden))
        else:
            hidden = choose_hidden(data.present.any(-1).reshape(-1, pulses).all(0), share, random)
            left, part = data.select(~hidden), data.select(hidden)
        return self.of_other(left, self.grid), self.of_other(part, self.grid)

    def hide_singly(self, share: float, random: np.random.Generator) -> tuple[Measurement, Measurement]:
        hidden = choose_hidden(torch.ones(self.data.shape[-2:], dtype=torch.bool, device="cpu"), share, random)
        left, part = (replace(self.data, mask=self.data.present & each) for each in (~hidden, hidden))
        return self.of_other(left, self.grid), self.of_other(part, self.grid)

    def _band_middle(self) -> Tensor:
        geometry = self.data.geometry
        k = wavevectors(torch.stack(geometry.frequencies.aminmax(dim=-1), -1), geometry.antenna_positions)
        return -(k.amax((-2, -1)) + k.amin((-2, -1)))[: len(self.grid.shape)] / 2


def _chirp(geometry: Geometry, grid: Grid) -> Tensor:
    """For the middle of the band and of the aperture. Channels that look the same way share one, and so their phase."""
    antenna_positions = geometry.antenna_positions.reshape(-1, *geometry.antenna_positions.shape[-2:])
    looks = directions_of(antenna_positions).mean(1)
    nearest = (directions_of(antenna_positions) * looks[:, None]).sum(-1).argmax(1)
    antennas = antenna_positions.take_along_dim(nearest[:, None, None], 1)[:, 0]
    antennas = antennas[0, None] if (looks - looks[0]).norm(dim=1).max() < _SAME_LOOK else antennas
    pixels = positions_of(grid)
    excess = curvature_to(antennas, pixels)
    middle = RADIANS_PER_METRE_HERTZ * (geometry.frequencies.min() + geometry.frequencies.max()) / 2
    return cis(wrap(middle * excess)).unflatten(1, grid.shape).squeeze(0)


def _places(values: Tensor) -> Tensor:
    """Where each value lies in the span of the last axis, from −½ to ½, with half a step to spare at each end."""
    low, high = values.amin(-1, keepdim=True), values.amax(-1, keepdim=True)
    return ratio(values - (low + high) / 2, high - low + typical_step(values))
