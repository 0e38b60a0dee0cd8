"""Phase history as a measurement."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsar.bands import taper, window_samples
from torchsar.data import PhaseHistory
from torchsar.errors import InputError
from torchsar.formats.combining import loaded
from torchsar.formats.pulse_file import PulseFile
from torchsar.geometry import (
    SPEED_OF_LIGHT,
    Geometry,
    Grid,
    curvature_to,
    directions_of,
    ground_places,
    typical_step,
    wavevectors,
)
from torchsar.linalg import squared_magnitude
from torchsar.linalg.batch import per_item, ratio, reciprocal
from torchsar.linalg.circulant import point_response
from torchsar.linalg.complex import cis, wrap
from torchsar.measurements.base import Measurement, choose_hidden, modulated
from torchsar.operators import ExactRange, LinearOperator, Spotlight
from torchsar.operators.diagonal import Modulation
from torchsar.operators.pulsed import Backend
from torchsar.operators.storage import matching
from torchsar.parameters import Range, require_number
from torchsar.solvers import Solution

_SAME_LOOK = 0.02  # radians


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
        operator: LinearOperator = (ExactRange if exact else Spotlight)(
            data.geometry, grid, mask=data.mask, backend=backend
        )
        chirp = matching(_chirp(data.geometry, grid), like) if exact else None
        operator = operator.to(like.device) if like.is_cuda and not exact else operator
        operator = operator if chirp is None else operator @ Modulation(chirp)
        return cls(data, grid, operator, data.samples.to(like), None, backend, chirp)

    def of_other(self, data: PhaseHistory, grid: Grid) -> "PulseMeasurement":
        """Under the same model."""
        return self.of(data, grid, self.samples, self.backend, self.chirp is not None)

    def restore(self, solution: Solution) -> Solution:
        return solution if self.chirp is None else modulated(solution, self.chirp)

    def to_model(self, image: Tensor) -> Tensor:
        return image if self.chirp is None else image * self.chirp.conj()

    def window(self, name: str) -> Tensor:
        """The weight of each sample: the named window across the aperture and across the band; zero if missing."""
        geometry, samples = self.data.geometry, window_samples(name)
        across_pulses, across_band = (
            taper(samples, _places(each)) for each in (geometry.azimuth, geometry.frequencies)
        )
        return matching(across_pulses[..., None] * across_band * self.data.present, self.samples)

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
        return matching(shares.sum(-1) / (shares > 0).sum(-1), self.samples)[..., None, None]

    @property
    def count(self) -> Tensor:
        return matching(self.data.present.sum((-2, -1)), self.samples)

    @property
    def intensity_factor(self) -> Tensor:
        with torch.no_grad():
            response = point_response(self.operator.normal, self.reference)
            return squared_magnitude(response * per_item(reciprocal(self.count), response)).sum((-2, -1))

    def hide(self, share: float, random: np.random.Generator) -> tuple[Measurement, Measurement]:
        data, pulses = self.data, self.samples.shape[-2]
        hidden = choose_hidden(data.present.any(-1).reshape(-1, pulses).all(0), share, random)
        return self.of_other(data.select(~hidden), self.grid), self.of_other(data.select(hidden), self.grid)

    def _band_middle(self) -> Tensor:
        geometry = self.data.geometry
        k = wavevectors(torch.stack(geometry.frequencies.aminmax(dim=-1), -1), geometry.ends)[:2]
        return -(k.amax((-2, -1)) + k.amin((-2, -1))) / 2


def _chirp(geometry: Geometry, grid: Grid) -> Tensor:
    """For the middle of the band and of the aperture. Channels that look the same way share one, and so their phase."""
    ends = geometry.ends.reshape(-1, *geometry.ends.shape[-2:])
    looks = directions_of(ends).mean(1)
    nearest = (directions_of(ends) * looks[:, None]).sum(-1).argmax(1)
    antennas = ends.take_along_dim(nearest[:, None, None], 1)[:, 0]
    antennas = antennas[0, None] if (looks - looks[0]).norm(dim=1).max() < _SAME_LOOK else antennas
    pixels = ground_places(grid)
    excess = curvature_to(antennas, pixels)
    middle = 2 * math.pi / SPEED_OF_LIGHT * (geometry.frequencies.min() + geometry.frequencies.max())
    return cis(wrap(middle * excess)).unflatten(1, grid.shape).squeeze(0)


def _places(values: Tensor) -> Tensor:
    """Where each value lies in the span of the last axis, from −½ to ½, with half a step to spare at each end."""
    low, high = values.amin(-1, keepdim=True), values.amax(-1, keepdim=True)
    return ratio(values - (low + high) / 2, high - low + typical_step(values))


def require_pulses(data: object, what: str) -> PhaseHistory:
    """`data` in memory, if it is phase history."""
    if not isinstance(data, PhaseHistory | PulseFile):
        raise InputError(f"{what} needs phase history, but this is a formed image, which has no pulses")
    return loaded(data)


def keep_frequencies(data: PhaseHistory, fraction: float, seed: int) -> PhaseHistory:
    """The selection Ψ of Gishkori and Mulgrew: a new random share of the frequencies for each pulse."""
    shape = data.samples.shape[-2:]
    count = max(1, round(require_number("frequency_fraction", fraction, Range(1)) * shape[1]))
    kept = np.random.default_rng(seed).random(shape).argsort(1) < count
    return PhaseHistory(data.samples, data.geometry, data.present & torch.from_numpy(kept), data.metadata)
