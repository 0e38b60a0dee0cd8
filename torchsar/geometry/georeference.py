"""Where a file's pixels lie on the Earth."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchsar.geometry.grid import Grid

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
    grid_columns: int = 0
    """If the points are a grid, row by row: how many each row has. Places between them are then interpolated."""
    bursts: tuple[tuple[int, float], ...] = ()
    """If bursts overlap on the ground: each one's first row in the file, and that row as the points count it."""

    @classmethod
    def of_grid(cls, crs: str, rows: np.ndarray, columns: np.ndarray, places: np.ndarray) -> "Georeference":
        """From the `places` (rows, columns, 3) at these rows and columns. Those that are not finite are left out."""
        if crs == WGS84:  # a scene may cross the antimeridian
            first = np.nanmax(places[..., 0], initial=-360)
            places = np.dstack([places[..., 0] + 360 * np.round((first - places[..., 0]) / 360), places[..., 1:]])
        points = np.dstack([*np.meshgrid(rows, columns, indexing="ij"), places]).reshape(-1, 5)
        is_known = np.isfinite(points).all(1)
        is_grid = is_known.all() and all(len(each) > 1 and (np.diff(each) > 0).all() for each in (rows, columns))
        return cls(
            crs, points=tuple(map(tuple, points[is_known].tolist())), grid_columns=len(columns) if is_grid else 0
        )

    @classmethod
    def of_corners(cls, corners: Sequence[Sequence[float]], shape: Sequence[int]) -> "Georeference":
        """From (latitude, longitude, height) of the first and last pixels of the first row, and of the last row."""
        rows, columns = (np.array([0.5, count - 0.5]) for count in shape[-2:])
        return cls.of_grid(WGS84, rows, columns, np.array(corners, float)[:, [1, 0, 2]].reshape(2, 2, 3))

    @property
    def is_solvable(self) -> bool:
        """Whether the points span an area, both in the image and on the ground."""
        points = np.reshape(self.points, (-1, 5))
        if len(points) < 3 or not np.isfinite(points).all():
            return False
        spreads = [np.linalg.svd(each - each.mean(0), compute_uv=False) for each in (points[:, :2], points[:, 2:4])]
        return all(least > 1e-7 * most for most, least in spreads)

    def locate(self, pixels: np.ndarray) -> np.ndarray:
        """The x, y and height of (count, 2) rows and columns, from a grid of points."""
        from scipy.interpolate import RegularGridInterpolator  # slow to import

        grid = np.reshape(self.points, (-1, self.grid_columns, 5))
        return RegularGridInterpolator(
            (grid[:, 0, 0], grid[0, :, 1]), grid[..., 2:], bounds_error=False, fill_value=None
        )(pixels)

    def __repr__(self) -> str:
        if self.points and not self.is_solvable:
            return f"none, since its {len(self.points)} control points lie on one line or are not finite"
        kind = f"{len(self.points)} control points" if self.points else "a sensor model"
        kind = "a map grid" if self.transform else kind
        return kind + (f" in {self.crs}" if self.crs and len(self.crs) < 20 else "")


class Frame(NamedTuple):
    """Where a result's pixels lie in the file, from the first pixel's outer corner: `top + height · row`, and so on."""

    top: float
    left: float
    height: float
    width: float
    shape: tuple[int, ...]

    @classmethod
    def of(cls, grid: Grid, source: Grid, first_pixel: tuple[int, int]) -> "Frame":
        """For a `grid` over the `source`, which starts at `first_pixel` of the file."""
        width, height = (ours / theirs for ours, theirs in zip(grid.spacing[:2], source.spacing, strict=True))
        left = first_pixel[1] + float(grid.x[0] - source.x[0]) / source.spacing[0] + (1 - width) / 2
        top = first_pixel[0] + float(grid.y[0] - source.y[0]) / source.spacing[1] + (1 - height) / 2
        return cls(top, left, height, width, grid.shape[-2:])

    @property
    def rows(self) -> np.ndarray:
        """The file's row in the middle of each of the result's."""
        return self.top + self.height * (np.arange(self.shape[0]) + 0.5) - 0.5

    @property
    def columns(self) -> np.ndarray:
        return self.left + self.width * (np.arange(self.shape[1]) + 0.5) - 0.5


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
