"""A stripmap radar, and where its echoes of a scene fall."""

import math
from dataclasses import dataclass, replace
from numbers import Real

from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.parameters import require_number
from torchsar.geometry.grid import Grid
from torchsar.geometry.ranges import SPEED_OF_LIGHT

_TOLERATED_PHASE = 0.3  # radians in a corner of the band; a point's own phase errs by a quarter of that
DIMMING_SWATHS = 4  # times `focused_swath`, where a point at the edge loses about 5%
WIDEST_SINE = 0.7
"""Of the angle from broadside. A slow platform's PRF holds Doppler frequencies beyond it, which are left out."""
REQUIRED_KEYS = ("carrier", "chirp_rate", "pulse_length", "sampling_rate", "prf", "velocity", "near_range")
_ALIASED = 1.02  # of the sampling rate


@dataclass(frozen=True, kw_only=True)
class StripmapRadar:
    """A radar on a straight track, in SI units. A scene's x is the range of closest approach, and y is along the track.

    A scatterer at range R gives `exp(+jπ · chirp_rate · t²) · exp(−j · 4πR/λ)`, where t runs over the `pulse_length`
    and is zero at the delay 2R/c. The first sample has the delay of `near_range`.

    >>> StripmapRadar(carrier=1e10, chirp_rate=1e13, pulse_length=4e-6, sampling_rate=5e7, prf=200, velocity=100,
    ...               near_range=5e3).bandwidth
    40000000.0
    """

    carrier: float
    chirp_rate: float
    pulse_length: float
    sampling_rate: float
    prf: float
    velocity: float
    """The effective one, at `near_range`."""
    near_range: float
    doppler_centroid: float | None = None
    """Absolute, and positive for a beam that looks ahead. With None it is estimated, within half a PRF of zero."""
    doppler_bandwidth: float | None = None
    """That of the beam, which is taken to be even within it. With None it is estimated."""
    velocity_slope: float = 0.0
    """What the effective velocity gains in a metre of range, as it does from an orbit."""
    ground_velocity: float | None = None
    """That of the beam's footprint, which gives y its scale; None for `velocity`."""
    first_pulse: int = 0
    """Its number. Pulse 0 is sent from y = 0."""

    def __post_init__(self) -> None:
        for key, value in vars(self).items():
            if value is None and key not in REQUIRED_KEYS:
                continue
            if key not in ("chirp_rate", "doppler_centroid", "velocity_slope", "first_pulse"):
                require_number(key, value)
            elif not (isinstance(value, Real) and math.isfinite(value)):
                raise InputError(f"{key} must be a finite number, got {value!r}")
        if not 1 / self.pulse_length < self.bandwidth <= _ALIASED * self.sampling_rate:
            raise InputError(
                f"|chirp_rate| · pulse_length is a bandwidth of {self.bandwidth:.4g} Hz, which must lie between "
                f"1 / pulse_length and the sampling_rate of {self.sampling_rate:.4g} Hz; are they in Hz/s, s and Hz?"
            )
        if self.carrier <= self.sampling_rate / 2:
            raise InputError(f"carrier={self.carrier:.4g} is below half the sampling_rate; give both in Hz")
        if abs(self.squint_sine) >= WIDEST_SINE:
            raise InputError(
                f"doppler_centroid={self.doppler_centroid:g} Hz is a squint of 45° or more at a velocity of "
                f"{self.velocity:g} m/s; check both, and the carrier"
            )

    @property
    def wavelength(self) -> float:
        """That of the carrier."""
        return SPEED_OF_LIGHT / self.carrier

    @property
    def bandwidth(self) -> float:
        """That of the chirp."""
        return abs(self.chirp_rate) * self.pulse_length

    @property
    def squint_sine(self) -> float:
        """The sine of the angle from broadside to the middle of the beam."""
        return self.wavelength * (self.doppler_centroid or 0.0) / (2 * self.velocity)

    @property
    def spacing(self) -> tuple[float, float]:
        """Metres along x and y of a scene's pixels: one for each sample, and one for each pulse."""
        return _sample_metres(self) * _cosine(self.squint_sine), (self.ground_velocity or self.velocity) / self.prf

    def grid(self, pulses: int, samples: int) -> Grid:
        """The scene that a record of this size saw in the middle of the beam, and all that a shorter one saw."""
        (dx, dy), near = self.spacing, self.near_range * _cosine(self.squint_sine)
        leads = [_lead(self, x, self.squint_sine) for x in (near, near + dx * (samples - 1))]
        beyond = max(0.0, aperture(self, near + dx * samples / 2) - pulses) / 2
        first = self.first_pulse + round(min(leads) - beyond)
        rows = pulses + round(max(leads) - min(leads) + 2 * beyond)
        return Grid((rows, samples), (dx, dy), (near + dx * (samples // 2), dy * (first + rows // 2)))


def doppler_band(radar: StripmapRadar) -> float:
    """The beam's bandwidth, as far as the PRF holds it."""
    return min(radar.doppler_bandwidth or radar.prf, radar.prf)


def beam_sines(radar: StripmapRadar) -> tuple[float, float]:
    """Of the angles from broadside to the back and the front of the beam."""
    half = radar.wavelength * doppler_band(radar) / (4 * radar.velocity)
    return max(radar.squint_sine - half, -WIDEST_SINE), min(radar.squint_sine + half, WIDEST_SINE)


def aperture(radar: StripmapRadar, closest_range: float) -> float:
    """The number of pulses that see a scatterer."""
    back, front = beam_sines(radar)
    return _lead(radar, closest_range, front) - _lead(radar, closest_range, back)


def azimuth_rate(radar: StripmapRadar, closest_range: float) -> float:
    """How fast the Doppler frequency falls in the middle of the beam, in Hz/s."""
    return 2 * radar.velocity**2 * _cosine(radar.squint_sine) ** 3 / (radar.wavelength * closest_range)


def focused_swath(radar: StripmapRadar) -> float:
    """The metres of range that one chirp scaling focuses: its coupling of range and azimuth is that of the middle."""
    cosine, edge = _cosine(max(map(abs, beam_sines(radar)))), radar.bandwidth / 2
    coupling = edge**2 * (1 - cosine**2) / (2 * radar.carrier * cosine**3)
    return 2 * _TOLERATED_PHASE * SPEED_OF_LIGHT / (4 * math.pi * coupling)


def pulses_per_row(radar: StripmapRadar, grid: Grid) -> int:
    """More than one if the grid skips rows."""
    return max(1, round(grid.spacing[1] / radar.spacing[1]))


def row_pulses(radar: StripmapRadar, grid: Grid) -> Tensor:
    """The pulse of the record at which the radar is abreast of each row."""
    return grid.y / grid.spacing[1] * pulses_per_row(radar, grid) - radar.first_pulse


def lit_pulses(radar: StripmapRadar, grid: Grid) -> tuple[float, float]:
    """The first and the last pulse of the record that see the grid."""
    leads = [_lead(radar, x, sine) for x in grid.x[[0, -1]].tolist() for sine in beam_sines(radar)]
    first, last = row_pulses(radar, grid)[[0, -1]].tolist()
    return first - max(leads), last - min(leads)


def lit_samples(radar: StripmapRadar, grid: Grid) -> tuple[float, float]:
    """The first and the last sample that hold echoes of the grid."""
    (back, front), half = beam_sines(radar), radar.pulse_length * radar.sampling_rate / 2
    nearest = float(grid.x[0]) / _cosine(max(back, min(front, 0.0)))
    farthest = float(grid.x[-1]) / _cosine(max(-back, front))
    first, last = ((each - radar.near_range) / _sample_metres(radar) for each in (nearest, farthest))
    return first - half, last + half


def from_sample(radar: StripmapRadar, pulse: int, sample: int) -> StripmapRadar:
    """The radar of a part of the record that starts there."""
    farther = sample * _sample_metres(radar)
    return replace(
        radar,
        near_range=radar.near_range + farther,
        velocity=radar.velocity + radar.velocity_slope * farther,
        ground_velocity=radar.ground_velocity or (radar.velocity if radar.velocity_slope else None),
        first_pulse=radar.first_pulse + pulse,
    )


def _lead(radar: StripmapRadar, closest_range: float, sine: float) -> float:
    """By how many pulses a scatterer that is seen at this angle lies ahead."""
    return closest_range * sine / _cosine(sine) * radar.prf / radar.velocity


def _sample_metres(radar: StripmapRadar) -> float:
    return SPEED_OF_LIGHT / (2 * radar.sampling_rate)


def _cosine(sine: float) -> float:
    return math.sqrt(1 - sine**2)
