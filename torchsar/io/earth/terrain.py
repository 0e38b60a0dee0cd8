"""The height of the ground above the ellipsoid: from a DEM, or as a product states it."""

import math
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.data import Header
from torchsar.geometry.georeference import WGS84, Georeference
from torchsar.geometry.table import Table
from torchsar.io.decoding.gdal import environment
from torchsar.io.earth.coordinates import GEODETIC, Bounds, bounds_of, crs_of, lattice_in, projected, unprojected
from torchsar.io.earth.dem_files import open_dem
from torchsar.io.earth.models import Model, Sensor

Geoid = Literal["egm96", "egm2008"] | float | None
GEOIDS = {"egm96": "EPSG:4326+5773", "egm2008": "EPSG:4326+3855"}
HIGHEST_GEOID = 107  # metres from the ellipsoid
_METRES = {"ft": 0.3048, "foot": 0.3048, "feet": 0.3048, "cm": 0.01, "dm": 0.1, "km": 1000.0, "m": 1.0}
_LARGEST_READ, _MARGIN = 2048, 8  # posts: on each side of a read, and until a spline has forgotten its edge
_HEIGHTS = -500.0, 9000.0  # any other is a void
_NO_DATUM = (
    "does not say what its heights are above, so they are taken as above the ellipsoid; for SRTM set geoid=egm96, "
    "and for Copernicus geoid=egm2008"
)
_STATED_SIDE, _MOST_STATED, _GEOID_SIDE = 513, 600, 9


@dataclass(frozen=True, eq=False)
class Terrain:
    """A raster of `shape` in `crs`. `read(rows, columns, shape)` gives a window in that shape, with NaN in voids."""

    name: str
    crs: str
    transform: np.ndarray
    """(2, 3), as GDAL's."""
    shape: tuple[int, int]
    read: Callable[[range, range, tuple[int, int]], np.ndarray]
    note: str = ""
    has_geoid_left_in: bool = False
    doubts: tuple[str, ...] = ()

    @property
    def bounds(self) -> Bounds:
        rows, columns = np.meshgrid(*(np.linspace(0, count, _GEOID_SIDE) for count in self.shape))
        x, y = self.transform @ np.stack([columns.ravel(), rows.ravel(), np.ones(rows.size)])
        return (
            (x.min(), y.min(), x.max(), y.max())
            if crs_of(self.crs).is_geographic
            else bounds_of(*unprojected(self.crs, x, y))
        )

    def pixels(self, longitudes: np.ndarray, latitudes: np.ndarray) -> np.ndarray:
        """(2, ...): its rows and columns, from a pixel's middle."""
        middle = self.transform @ (self.shape[1] / 2, self.shape[0] / 2, 1)
        offsets = np.moveaxis(projected(self.crs, longitudes, latitudes, middle[0]), 0, -1) - self.transform[:, 2]
        return np.moveaxis(offsets @ np.linalg.inv(self.transform[:, :2]).T, -1, 0)[::-1] - 0.5

    def heights(self, pixels: Tensor, slack: int = 0) -> tuple[Tensor, Tensor]:
        """At `pixels` (2, rows, columns), and whether each is within `slack` posts of a known one.

        A cubic spline has smooth slopes, which the area factor needs. Torch's bicubic kernel ripples even on a plane.
        """
        from scipy.ndimage import map_coordinates, maximum_filter  # slow to import

        first, last = pixels.flatten(1).aminmax(dim=1)
        values, *spans = self._around(first.numpy() - slack, last.numpy() + slack)
        places = np.stack(
            [
                (at - (span.start - 0.5)) * (count / len(span)) - 0.5 + _MARGIN
                for at, span, count in zip(pixels.numpy(), spans, values.shape, strict=True)
            ]
        )
        is_known = map_coordinates(maximum_filter(np.pad(~np.isnan(values), _MARGIN), 2 * slack + 1), places, order=0)
        extended = np.pad(_filled(values), _MARGIN, "reflect", reflect_type="odd")
        heights = map_coordinates(extended, places.clip(0, np.reshape(extended.shape, (2, 1, 1)) - 1), mode="mirror")
        return torch.from_numpy(heights).to(pixels.dtype), torch.from_numpy(is_known)

    def span(self, bounds: Bounds) -> tuple[float, float] | None:
        """The lowest and the highest within these bounds, if any are known."""
        pixels = self.pixels(*lattice_in(bounds)).reshape(2, -1)
        if (
            not np.isfinite(pixels).all()
            or (pixels.max(1) < -0.5).any()
            or (pixels.min(1) > np.add(self.shape, -0.5)).any()
        ):
            return None
        values = self._around(pixels.min(1), pixels.max(1))[0]
        return None if np.isnan(values).all() else (float(np.nanmin(values)), float(np.nanmax(values)))

    def _around(self, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, range, range]:
        rows, columns = (
            range(int(np.clip(low - _MARGIN, 0, count - 1)), int(np.clip(high + _MARGIN + 1, 1, count)))
            for low, high, count in zip(first, last, self.shape, strict=True)
        )
        shape = min(len(rows), _LARGEST_READ), min(len(columns), _LARGEST_READ)
        return self.read(rows, columns, shape).astype(np.float32), rows, columns


def _filled(heights: np.ndarray) -> np.ndarray:
    """In a void, the slope at its nearest edge goes on for `_MARGIN` posts, and then the ground is level."""
    from scipy.ndimage import distance_transform_edt  # slow to import

    if (is_void := np.isnan(heights)).all() or not is_void.any():
        return np.nan_to_num(heights)
    edges = distance_transform_edt(is_void, return_distances=False, return_indices=True)[:, is_void]
    inwards = edges - np.nonzero(is_void)
    inwards = np.rint(inwards * np.minimum(1, _MARGIN / np.hypot(*inwards))).astype(int)
    mirrored = heights[*(edges + inwards).clip(0, np.subtract(heights.shape, 1)[:, None])]
    filled = heights.copy()
    filled[is_void] = heights[*edges] + np.nan_to_num(heights[*edges] - mirrored)
    return filled


def read_dem(path: Path, geoid: Geoid) -> Terrain:
    """`geoid` is the one that its heights are above, or its height in metres, where the file does not state it."""
    with open_dem(path) as dataset:
        if not dataset.crs or dataset.transform.is_identity or dataset.dtypes[0].startswith("complex"):
            raise InputError(f"{path} is no DEM: it must hold real heights on a map grid with a coordinate system")
        if dataset.count > 1:
            raise InputError(f"{path} has {dataset.count} bands, and a DEM one; take that out with gdal_translate -b")
        unit = (dataset.units[0] or "").lower()
        system, shape = crs_of(dataset.crs.to_wkt(version="WKT2_2019")), dataset.shape
        transform, (scale, offset) = np.reshape(dataset.transform[:6], (2, 3)), (dataset.scales[0], dataset.offsets[0])
    level = (system.sub_crs_list[0] if system.is_compound else system.to_2d()).to_wkt()
    vertical = crs_of(GEOIDS[geoid]) if isinstance(geoid, str) else system if system.is_compound else None
    to_ellipsoid = None if vertical is None or isinstance(geoid, float) else _conversion(vertical.sub_crs_list[1])
    metres, doubts = _height_unit(path, system, unit)
    if geoid and len(system.axis_info) == 3 and not system.is_compound:
        doubts += (f"{path.name} states heights above the ellipsoid, and geoid={geoid} is added to them all the same",)

    def read(rows: range, columns: range, shape: tuple[int, int]) -> np.ndarray:
        window = (rows.start, rows.stop), (columns.start, columns.stop)
        with open_dem(path) as dataset, environment():
            try:
                stored = dataset.read(1, window=window, out_shape=shape, masked=True)
            except OSError:
                raise InputError(f"{path}: its heights cannot be read; the file is damaged or cut short") from None
        heights = metres * (stored.astype(float) * scale + offset)
        heights = np.ma.masked_outside(heights, *_HEIGHTS).filled(np.nan)
        if to_ellipsoid is None:
            return heights + (geoid if isinstance(geoid, float) else 0.0)
        down, across = (np.linspace(0, 1, _GEOID_SIDE),) * 2
        corners = np.broadcast_arrays(
            columns.start + across * len(columns), (rows.start + down * len(rows))[:, None], 1
        )
        longitudes, latitudes = unprojected(level, *np.tensordot(transform, corners, 1))
        undulations = Table(down, across, to_ellipsoid.transform(longitudes, latitudes, 0 * latitudes)[2])
        return heights + undulations.on_grid(*((np.arange(count) + 0.5) / count for count in shape))

    is_left_in = vertical is not None and to_ellipsoid is None and not isinstance(geoid, float)
    note = f"{path.name} {_NO_DATUM}" * (geoid is None and len(system.axis_info) < 3)
    note = vertical.sub_crs_list[1].name if vertical and is_left_in else note
    return Terrain(path.name, level, transform, shape, read, note, is_left_in, doubts)


def _height_unit(path: Path, system: Any, unit: str) -> tuple[float, tuple[str, ...]]:
    """In metres, by the coordinate system or else by the band's `unit`; and any doubt of it."""
    if system.is_compound:
        return system.axis_info[2].unit_conversion_factor, ()
    for word in re.findall("[a-z]+", unit.replace("ftus", "ft")):
        if metres := _METRES.get(re.sub("met(er|re)s?", "m", word)):
            return metres, ()
    advice = "its heights are taken as metres; if they are feet, say so with `gdal_edit -units ft`"
    if unit:
        return 1.0, (f"{path.name} has the unit {unit!r}, and {advice}",)
    is_in_feet = system.is_projected and system.axis_info[0].unit_conversion_factor != 1
    return 1.0, (f"{path.name} is on a grid in feet, but {advice}",) * is_in_feet


def _conversion(vertical: Any) -> Any:
    """From heights above it to those above the ellipsoid, if PROJ has the grid. Without one it would change nothing."""
    from pyproj.crs import CompoundCRS
    from pyproj.transformer import TransformerGroup

    with warnings.catch_warnings(action="ignore"):
        source = CompoundCRS("heights", [crs_of(WGS84), vertical])
        found = TransformerGroup(source, crs_of(GEODETIC), always_xy=True, allow_ballpark=False).transformers
    return found[0] if found else None


def stated_terrain(header: Header, model: Model, bounds: Bounds) -> Terrain:
    """Through the heights of the product's control points, or else at its one height around these bounds.

    The first does not depend on the bounds, so that all swaths and windows of a product agree.
    """
    points = _stated_heights(header) if isinstance(model, Sensor) else None
    bounds = bounds if points is None else bounds_of(*points[:2])
    west, south, east, north = np.add(bounds, np.array([-1, -1, 1, 1]) * max(0.1, (bounds[3] - bounds[1]) / 8))
    dx, dy = (east - west) / (_STATED_SIDE - 1), (north - south) / (_STATED_SIDE - 1)
    stretch, surface = (math.cos(math.radians((south + north) / 2)), 1), None
    if points is not None:
        from scipy.interpolate import RBFInterpolator  # slow to import

        places = projected(WGS84, points[0], points[1], (west + east) / 2).T * stretch
        surface = RBFInterpolator(places, points[2], kernel="linear", smoothing=1e-9)

    def read(rows: range, columns: range, shape: tuple[int, int]) -> np.ndarray:
        nodes = np.stack(np.meshgrid(west + dx * np.array(columns), south + dy * np.array(rows)), -1) * stretch
        return np.full(shape, model.height) if surface is None else surface(nodes.reshape(-1, 2)).reshape(shape)

    transform = np.array([[dx, 0, west - dx / 2], [0, dy, south - dy / 2]])
    return Terrain("the product's terrain", WGS84, transform, (_STATED_SIDE,) * 2, read)


def _stated_heights(header: Header) -> np.ndarray | None:
    """(3, count): longitudes, latitudes and heights."""
    georeference = header.georeference
    if header.sensor is not None and header.sensor.terrain:
        return np.transpose(header.sensor.terrain)
    if not (isinstance(georeference, Georeference) and georeference.grid_columns):
        return None
    x, y, heights = np.transpose(georeference.points[:: -(-len(georeference.points) // _MOST_STATED)])[2:]
    return np.array([*unprojected(str(georeference.crs), x, y), heights])
