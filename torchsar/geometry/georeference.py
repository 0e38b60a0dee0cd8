"""Where a file's pixels lie on the Earth."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

WGS84 = "EPSG:4326"

ControlPoint = tuple[float, float, float, float, float]
"""Row and column, from the first pixel's outer corner; then x, y and height, or longitude, latitude and height."""


@dataclass(frozen=True, repr=False)
class Georeference:
    """A `transform` (a, b, c, d, e, f), with `x = a·column + b·row + c` and `y = d·column + e·row + f`; or `points`.

    With neither, the file's own sensor model gives the points when they are needed.
    """

    crs: str | None
    transform: tuple[float, ...] | None = None
    points: tuple[ControlPoint, ...] = ()

    @classmethod
    def of_corners(cls, corners: Sequence[Sequence[float]], shape: Sequence[int]) -> "Georeference":
        """From (latitude, longitude, height) of the first and last pixels of the first row, and of the last row."""
        pixels = [(row, column) for row in (0.5, shape[-2] - 0.5) for column in (0.5, shape[-1] - 0.5)]
        pairs = zip(pixels, corners, strict=True)
        return cls(WGS84, points=tuple((*at, float(lon), float(lat), float(up)) for at, (lat, lon, up) in pairs))

    def __repr__(self) -> str:
        kind = f"{len(self.points)} control points" if self.points else "a sensor model"
        kind = "a map grid" if self.transform else kind
        return kind + (f" in {self.crs}" if self.crs and len(self.crs) < 20 else "")


@dataclass(frozen=True, repr=False)
class GroundPlane:
    """The ground plane of phase history: its `origin` and its x and y `axes`, in Earth-centred coordinates."""

    origin: tuple[float, ...]
    axes: tuple[tuple[float, ...], ...]

    def geodetic(self, places: np.ndarray) -> np.ndarray:
        """Longitude, latitude and height of (count, 2) places in metres."""
        from sarkit import wgs84

        return wgs84.cartesian_to_geodetic(self.origin + places @ np.array(self.axes))[:, [1, 0, 2]]

    def __repr__(self) -> str:
        return "a plane through {1:.6f}° N, {0:.6f}° E, {2:.1f} m".format(*self.geodetic(np.zeros((1, 2)))[0])
