"""From Earth-centred places to the lines and samples of an image, by its orbit, and back."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from torchsar.geometry.orbit import Orbit, Side
from torchsar.geometry.table import Table

_NEWTON_STEPS, _SETTLED = 12, 1e-8  # seconds


class Burst(NamedTuple):
    """Its valid rows in the file, and what a row must gain to be a line."""

    first_row: int
    last_row: int
    shift: float


class RangePolynomials(NamedTuple):
    """From one kind of range to the other: at each of the `times`, a polynomial in the range less its origin."""

    times: tuple[float, ...]
    origins: tuple[float, ...]
    coefficients: tuple[tuple[float, ...], ...]

    def at(self, times: np.ndarray, ranges: np.ndarray) -> np.ndarray:
        terms = np.stack([np.interp(times, self.times, each) for each in np.transpose(self.coefficients)])
        return polynomial.polyval(ranges - np.interp(times, self.times, self.origins), terms, tensor=False)


@dataclass(frozen=True, kw_only=True, repr=False)
class RangeDoppler:
    """Lines are evenly spaced in time, and samples in slant or in ground range. Both count from a pixel's middle.

    Lines are the file's rows, unless it has bursts, which overlap in time. Places are (3, ...).
    """

    orbit: Orbit
    side: Side
    first_time: float
    line_time: float
    near_range: float
    range_spacing: float
    height: float = 0.0
    """Of the terrain above the ellipsoid, as the processor took it."""
    terrain: tuple[tuple[float, ...], ...] = ()
    """The same at some places, as longitude, latitude and height, where several images share them."""
    to_ground_range: RangePolynomials | None = None
    to_slant_range: RangePolynomials | None = None
    closing: Table | None = None
    """In native-Doppler geometry: the speed in m/s at which a pixel comes nearer, by time and slant range."""
    bursts: tuple[Burst, ...] = ()
    range_axis: ClassVar[int] = 1

    def antenna(self, lines: ArrayLike, samples: ArrayLike) -> np.ndarray:
        return self.orbit.at(self._times(np.broadcast_arrays(lines, samples)[0]))

    def ground(self, lines: ArrayLike, samples: ArrayLike, heights: ArrayLike) -> np.ndarray:
        times, ranges = np.broadcast_arrays(
            self._times(lines), self.near_range + self.range_spacing * np.asarray(samples)
        )
        ranges = ranges if self.to_slant_range is None else self.to_slant_range.at(times, ranges)
        return self.orbit.ground(times, ranges, self.side, heights, self._closing(times, ranges))

    def pixels(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By Newton's steps to the time at which each has the image's Doppler frequency."""
        orbit, times = self.orbit, np.full(places.shape[1:], self.orbit.middle)
        for _ in range(_NEWTON_STEPS):
            look, velocity = places - orbit.at(times), orbit.at(times, 1)
            ranges = np.linalg.norm(look, axis=0)
            excess = (look * velocity).sum(0) - ranges * self._closing(times, ranges)
            step = excess / (np.square(velocity) - look * orbit.at(times, 2)).sum(0)
            times = (times + step).clip(orbit.middle - 2 * orbit.reach, orbit.middle + 2 * orbit.reach)
            if not (np.abs(step) > _SETTLED).any():
                break
        is_right = (np.cross(velocity, places - look, axis=0) * look).sum(0) > 0
        ranges = np.where(is_right == (self.side == "right"), ranges, ranges.min() / 2)  # the other side is not seen
        ranges = ranges if self.to_ground_range is None else self.to_ground_range.at(times, ranges)
        return (times - self.first_time) / self.line_time, (ranges - self.near_range) / self.range_spacing

    def _times(self, lines: ArrayLike) -> np.ndarray:
        return self.first_time + self.line_time * np.asarray(lines, float)

    def _closing(self, times: np.ndarray, ranges: np.ndarray) -> np.ndarray | float:
        return 0.0 if self.closing is None else self.closing.at(times, ranges)

    def __repr__(self) -> str:
        return f"{self.side}-looking, in {'zero' if self.closing is None else 'native'}-Doppler geometry"


def lines_of(rows: np.ndarray, bursts: tuple[Burst, ...]) -> np.ndarray:
    """Those of the file's rows."""
    if not bursts:
        return rows
    firsts, lasts, shifts = np.transpose(bursts)
    return rows + shifts[np.searchsorted((lasts[:-1] + firsts[1:]) / 2, rows)]
