"""The three phase screens of chirp scaling (Raney et al. 1994), in the direction from a scene to its echoes."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsar.geometry import Grid
from torchsar.geometry.ranges import SPEED_OF_LIGHT
from torchsar.geometry.stripmap import (
    WIDEST_SINE,
    StripmapRadar,
    azimuth_rate,
    doppler_band,
    lit_pulses,
    lit_samples,
    pulses_per_row,
    row_pulses,
)
from torchsar.kernels.fourier import fast_length
from torchsar.linalg.complex import cis, wrap

_FRESNEL_ZONES, _SPARE = 3.0, 8  # of padding beyond a chirp's ends, where a band's edges leave tails; and samples
_FULL_BAND = 0.97  # of the PRF; the edges of a wider beam alias onto each other
_SPECTRUM_STEPS = 2**14


class Screens(NamedTuple):
    """For some Doppler frequencies, which are their rows."""

    at_columns: Tensor
    """Azimuth compression, the phase that the scaling leaves, and the gain, with that of both inverse FFTs."""
    at_frequencies: Tensor
    """Range compression, the migration of the middle range, and the spectra of the chirp and the beam."""
    at_samples: Tensor
    """The scaling, which gives each range its own migration."""


@dataclass(frozen=True)
class ChirpScaling:
    """Between the scene on `grid` and a record of `shape`. Everything here is float64, on the CPU."""

    radar: StripmapRadar
    grid: Grid
    shape: tuple[int, ...]

    @cached_property
    def lengths(self) -> tuple[int, int]:
        """Those of the FFTs in azimuth and range, with which no echo wraps around into the record."""
        radar, (rows, columns) = self.radar, self.grid.shape
        spans = (
            (*lit_pulses(radar, self.grid), rows * pulses_per_row(radar, self.grid), self.shape[0]),
            (*lit_samples(radar, self.grid), columns, self.shape[1]),
        )
        in_azimuth, in_range = (
            fast_length(max(pixels, count, max(end, count - start) + _tail(end - start - pixels)))
            for start, end, pixels, count in spans
        )
        return in_azimuth, in_range

    def screens(self, bins: slice, dtype: torch.dtype) -> Screens:
        """For these bins of the FFT in azimuth."""
        radar, x, middle, c = self.radar, self.grid.x, self.grid.center[0], SPEED_OF_LIGHT
        doppler, frequencies = self._doppler[bins, None], _frequencies(self.lengths[1], radar.sampling_rate)
        cosine, own_cosine = self._cosine(doppler, middle), self._cosine(doppler, x)
        reference = self.grid.spacing[0] * 2 * radar.sampling_rate / c  # the cosine at which a pixel is a sample
        coupling = 2 * middle * (1 - cosine**2) / (c * radar.carrier * cosine**3)
        rate = 1 / (1 / radar.chirp_rate - coupling)

        delays = 2 * radar.near_range / c + torch.arange(self.shape[1], device="cpu").double() / radar.sampling_rate
        at_samples = -math.pi * rate * (reference / cosine - 1) * (delays - 2 * middle / (c * cosine)) ** 2

        unscaled = frequencies * cosine / reference
        exact = ((radar.carrier + unscaled) ** 2 - radar.carrier**2 * (1 - cosine**2)).clamp(min=0).sqrt()
        beyond_walk = -4 * math.pi * middle / c * (exact - radar.carrier * cosine - unscaled / cosine)
        shift = middle * (1 / cosine - 1 / reference) + float(x[0]) / reference - radar.near_range
        at_frequencies = beyond_walk - math.pi * coupling * unscaled**2
        at_frequencies -= frequencies * (math.pi * unscaled / rate + 4 * math.pi / c * shift)

        start = float(row_pulses(radar, self.grid)[0]) / radar.prf
        at_columns = -4 * math.pi / radar.wavelength * x * own_cosine - 2 * math.pi * doppler * start
        at_columns += 4 * math.pi * rate * (1 - cosine / reference) * ((x - middle) / (c * cosine)) ** 2
        at_columns += math.pi / 4 * (math.copysign(1, radar.chirp_rate) - 1)

        first, second, third = (
            cis(wrap(each).to(dtype.to_real())) for each in (at_columns, at_frequencies, at_samples)
        )
        first *= (self.column_gains / math.prod(self.lengths)).to(dtype.to_real())
        return Screens(first, second.mul_(self._spectra(doppler, frequencies).to(dtype)), third)

    @cached_property
    def column_gains(self) -> Tensor:
        """The size of the spectrum of a unit scatterer's echo, within its band."""
        radar = self.radar
        rates = abs(radar.chirp_rate) * azimuth_rate(radar, 1.0) / self.grid.x
        return radar.sampling_rate * radar.prf / rates.sqrt()

    @property
    def max_gain(self) -> float:
        """All else is unitary, or crops."""
        return float(self.column_gains.max() * self._chirp.abs().max() * self._beam.abs().max()) ** 2

    @cached_property
    def _doppler(self) -> Tensor:
        """The absolute frequency of each bin."""
        prf, centroid = self.radar.prf, self.radar.doppler_centroid or 0.0
        return centroid + (_frequencies(self.lengths[0], prf) - centroid + prf / 2) % prf - prf / 2

    def _cosine(self, doppler: Tensor, closest_range: Tensor | float) -> Tensor:
        radar = self.radar
        slope = radar.velocity_slope and radar.velocity_slope * (closest_range - radar.near_range)
        sine = radar.wavelength * doppler / (2 * (radar.velocity + slope))
        return (1 - sine.clamp(-WIDEST_SINE, WIDEST_SINE) ** 2).sqrt()

    def _spectra(self, doppler: Tensor, frequencies: Tensor) -> Tensor:
        """The beam keeps its angles, so its Doppler band grows with the frequency."""
        radar = self.radar
        offsets = (doppler / (1 + frequencies / radar.carrier) - (radar.doppler_centroid or 0.0)) / radar.prf
        steps = ((offsets + 0.5) * (_SPECTRUM_STEPS - 1)).round_().clamp_(0, _SPECTRUM_STEPS - 1).long()
        is_seen = doppler.abs() <= 2 * WIDEST_SINE * radar.velocity / radar.wavelength
        return self._beam[steps] * self._chirp * is_seen

    @cached_property
    def _chirp(self) -> Tensor:
        radar = self.radar
        if radar.bandwidth > _FULL_BAND * radar.sampling_rate:
            return torch.ones(1, dtype=torch.complex128, device="cpu")
        return _ripple(_frequencies(self.lengths[1], radar.sampling_rate), radar.chirp_rate, radar.bandwidth)

    @cached_property
    def _beam(self) -> Tensor:
        radar = self.radar
        offsets = radar.prf * torch.linspace(-0.5, 0.5, _SPECTRUM_STEPS, dtype=torch.float64, device="cpu")
        if doppler_band(radar) > _FULL_BAND * radar.prf:
            return torch.ones_like(offsets, dtype=torch.complex128)
        return _ripple(offsets, -azimuth_rate(radar, self.grid.center[0]), doppler_band(radar))


def _tail(chirp_samples: float) -> float:
    return _FRESNEL_ZONES * math.sqrt(max(chirp_samples, 0)) + _SPARE


def _frequencies(count: int, rate: float) -> Tensor:
    return torch.fft.fftfreq(count, 1 / rate, dtype=torch.float64, device="cpu")


def _ripple(frequencies: Tensor, rate: float, bandwidth: float) -> Tensor:
    """The spectrum of a chirp of this `bandwidth`, over that of an endless one."""
    from scipy.special import fresnel  # slow to import

    edges = (np.array([[0.5], [-0.5]]) * bandwidth - frequencies.numpy()) * math.sqrt(2 / abs(rate))
    sines, cosines = fresnel(edges)
    turn = math.copysign(1, rate) * 1j
    return torch.from_numpy((cosines[0] - cosines[1] + turn * (sines[0] - sines[1])) / (1 + turn))
