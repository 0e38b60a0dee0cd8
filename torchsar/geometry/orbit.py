"""A platform's path in Earth-centred coordinates, and the ground that it sees."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from torchsar.core.errors import InputError

Side = Literal["left", "right"]
SEMI_AXES = np.array([6_378_137.0, 6_378_137.0, 6_356_752.314245])  # of WGS 84
_FEWEST_VECTORS, _LEAST_DEGREE, _MOST_DEGREE = 8, 5, 11
_CLOSE_FIT = 0.02  # metres
_BISECTIONS = 48


@dataclass(frozen=True)
class Orbit:
    """Positions in metres as one polynomial of `(time − middle) / reach`, with the time in seconds."""

    middle: float
    reach: float
    coefficients: tuple[tuple[float, ...], ...]

    @classmethod
    def through(cls, times: ArrayLike, positions: ArrayLike, velocities: ArrayLike, span: ArrayLike) -> "Orbit":
        """Fitted to the state vectors around the `span` of times.

        Velocities count only where the vectors are few: Sentinel-1's disagree with its positions by a metre's worth.
        """
        times, positions, velocities, span = (np.asarray(each, float) for each in (times, positions, velocities, span))
        if len(times) < 2 or not np.isfinite(positions).all() or positions.shape != (len(times), 3):
            raise InputError("its orbit has fewer than two state vectors, or some that are not finite")
        step = np.ptp(times) / (len(times) - 1)
        if span.min() < times.min() - step or span.max() > times.max() + step:
            raise InputError("its orbit does not cover the time of its pulses")
        beyond = np.abs(times - (span.min() + span.max()) / 2) - np.ptp(span) / 2
        near = np.argsort(beyond)[: max(_FEWEST_VECTORS, int((beyond < _FEWEST_VECTORS / 2 * step).sum()))]
        middle, reach = float(times[near].mean()), float(np.ptp(times[near]) / 2)
        at, values = (times[near] - middle) / reach, positions[near]
        design = polynomial.polyvander(at, _MOST_DEGREE)
        if len(near) <= _LEAST_DEGREE:
            design = np.r_[design, np.c_[0 * at, design[:, :-1] * np.arange(1, _MOST_DEGREE + 1)]]
            values = np.r_[values, velocities[near] * reach]
        most = min(_MOST_DEGREE + 1, len(values))
        for terms in range(min(_LEAST_DEGREE + 1, most), most + 1):
            fit = np.linalg.lstsq(design[:, :terms], values, rcond=None)[0]
            if np.abs(design[:, :terms] @ fit - values).max() < _CLOSE_FIT:
                break
        return cls(middle, reach, tuple(map(tuple, fit.tolist())))

    def at(self, times: ArrayLike, derivative: int = 0) -> np.ndarray:
        """(3, ...): the position, the velocity or the acceleration."""
        terms = polynomial.polyder(np.array(self.coefficients), derivative, 1 / self.reach)
        return polynomial.polyval((np.asarray(times) - self.middle) / self.reach, terms)

    def ground(
        self, times: ArrayLike, ranges: ArrayLike, side: Side, heights: ArrayLike = 0.0, closing: ArrayLike = 0.0
    ) -> np.ndarray:
        """(3, ...): where these ranges reach these heights above the ellipsoid, at a `closing` speed in m/s."""
        times, ranges, heights, closing = np.broadcast_arrays(times, ranges, heights, closing)
        position, velocity = self.at(times), self.at(times, 1)
        speed = np.linalg.norm(velocity, axis=0)
        right = np.cross(velocity, position, axis=0)
        right /= np.linalg.norm(right, axis=0)
        down, ahead = np.cross(velocity / speed, right, axis=0), closing / speed
        centre, radius = position + ranges * ahead * velocity / speed, ranges * np.sqrt(1 - ahead**2)
        axes, outwards = np.add.outer(SEMI_AXES, heights), right if side == "right" else -right
        angles, step = np.full(times.shape, np.pi / 4), np.pi / 8
        for _ in range(_BISECTIONS):
            places = centre + radius * (np.cos(angles) * down + np.sin(angles) * outwards)
            angles, step = angles + np.where(np.square(places / axes).sum(0) < 1, step, -step), step / 2
        return places
