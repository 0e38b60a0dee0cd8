"""Phase history as a measurement."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsar.bands import taper, window_samples
from torchsar.data import PhaseHistory
from torchsar.errors import InputError
from torchsar.geometry import Grid, typical_step
from torchsar.linalg import squared_magnitude
from torchsar.linalg.batch import per_item, ratio, reciprocal
from torchsar.linalg.circulant import point_response
from torchsar.measurements.base import Measurement, choose_hidden
from torchsar.operators import Spotlight
from torchsar.operators.spotlight import Backend
from torchsar.operators.storage import matching
from torchsar.parameters import Range, require_number


@dataclass(frozen=True, eq=False)
class PulseMeasurement(Measurement):
    """Phase history under the spotlight model."""

    data: PhaseHistory
    backend: Backend

    @classmethod
    def of(cls, data: PhaseHistory, grid: Grid, like: Tensor, backend: Backend) -> "PulseMeasurement":
        operator = Spotlight(data.geometry, grid, mask=data.mask, backend=backend)
        return cls(
            data, grid, operator.to(like.device) if like.is_cuda else operator, data.samples.to(like), None, backend
        )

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
        left, part = data.select(~hidden), data.select(hidden)
        return self.of(left, self.grid, self.samples, self.backend), self.of(
            part, self.grid, self.samples, self.backend
        )

    def _band_middle(self) -> Tensor:
        k = self.data.geometry.wavevectors[:2]
        return -(k.amax((-2, -1)) + k.amin((-2, -1))) / 2


def _places(values: Tensor) -> Tensor:
    """Where each value lies in the span of the last axis, from −½ to ½, with half a step to spare at each end."""
    low, high = values.amin(-1, keepdim=True), values.amax(-1, keepdim=True)
    return ratio(values - (low + high) / 2, high - low + typical_step(values))


def require_pulses(data: object, what: str) -> PhaseHistory:
    """`data`, if it is phase history."""
    if not isinstance(data, PhaseHistory):
        raise InputError(f"{what} needs phase history, but this is a formed image, which has no pulses")
    return data


def keep_frequencies(data: PhaseHistory, fraction: float, seed: int) -> PhaseHistory:
    """The selection Ψ of Gishkori and Mulgrew: a new random share of the frequencies for each pulse."""
    shape = data.samples.shape[-2:]
    count = max(1, round(require_number("frequency_fraction", fraction, Range(1)) * shape[1]))
    kept = np.random.default_rng(seed).random(shape).argsort(1) < count
    return PhaseHistory(data.samples, data.geometry, data.present & torch.from_numpy(kept), data.metadata)
