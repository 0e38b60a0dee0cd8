"""A result as GeoTIFFs that lie where the input does."""

import json
import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchsar.core.errors import ModelWarning, require_extra
from torchsar.core.version import RESULT_VERSION
from torchsar.geometry.georeference import WGS84, Frame, Georeference, GroundPlane
from torchsar.io.decoding.gdal import environment
from torchsar.io.decoding.pixels import quiet
from torchsar.io.earth.coordinates import geodetic
from torchsar.io.readers import sicd
from torchsar.io.writers.layers import Layer
from torchsar.products.view import ResultView

_POINTS_PER_AXIS = 21
_LARGEST_MISFIT = 100.0  # metres
_METRES_PER_DEGREE = 111_200.0


def georeference_of(result: ResultView) -> Georeference | None:
    """The input's georeference, for the result's own window and pixels. It warns of whatever is amiss with it."""
    georeference = _for_result(result)
    if georeference is None:
        _warn("the input has no place on the map, so the TIFFs have none")
    elif not (georeference.transform or georeference.is_solvable):
        _warn("the input's control points lie on one line, or do not reach the ground, so the TIFFs have no place")
        return None
    elif (misfit := _polynomial_misfit(georeference)) > _LARGEST_MISFIT:
        _warn(
            f"GDAL's default polynomial misses the TIFFs' control points by up to {misfit:,.0f} m, as in mountains; "
            "warp them with `gdalwarp -tps`, or choose a smaller window"
        )
    return georeference


def _for_result(result: ResultView) -> Georeference | None:
    georeference, source, grid = result.header.georeference, result.source_grid, result.grid
    corners = np.stack(np.meshgrid(*(np.linspace(0, n, _POINTS_PER_AXIS) for n in grid.shape)), -1).reshape(-1, 2)

    def with_ground(crs: str | None, ground: np.ndarray) -> Georeference:
        return Georeference(crs, points=tuple(map(tuple, np.c_[corners, ground][np.isfinite(ground).all(1)].tolist())))

    if isinstance(georeference, GroundPlane):
        places = (corners[:, ::-1] - 0.5) * grid.spacing + (float(grid.x[0]), float(grid.y[0]))
        return with_ground(WGS84, georeference.geodetic(places))
    if source is None or not (georeference or result.header.sensor):
        return None
    row, (top, left, height, width, _) = result.header.first_pixel[0], Frame.of(grid, source, result.header.first_pixel)
    if georeference is None:
        sensor = result.header.sensor
        assert sensor is not None
        rows, columns = (corners * (height, width) + (top, left) - 0.5).T
        _warn(f"the TIFFs' control points are at the file's own terrain height, {sensor.height:.0f} m; see map=true")
        return with_ground(WGS84, geodetic(sensor.ground(rows, columns, sensor.height)).T)
    if georeference.bursts:
        rows_read = max(top, row), min(top + height * grid.shape[0], row + source.shape[0])
        slope, shift = _burst_timing(georeference, *rows_read, source.spacing[1])
        top, height = slope * top + shift, slope * height
    in_file = corners * (height, width) + (top, left)

    if georeference.transform is not None:
        a, b, c, d, e, f = georeference.transform
        return Georeference(
            georeference.crs,
            (a * width, b * height, a * left + b * top + c, d * width, e * height, d * left + e * top + f),
        )
    if georeference.grid_columns:  # GDAL fits one polynomial to all points, so those far from the window do harm
        return with_ground(georeference.crs, georeference.locate(in_file))
    if georeference.points:
        moved = tuple(
            ((row - top) / height, (column - left) / width, x, y, z) for row, column, x, y, z in georeference.points
        )
        return Georeference(georeference.crs, points=moved)
    if (path := result.header.provenance.sicd) is None:
        return None
    try:
        return with_ground(georeference.crs, sicd.ground_positions(path, in_file - 0.5))
    except (ValueError, TypeError, AttributeError, AssertionError):  # its geometry is incomplete
        return georeference


def _burst_timing(georeference: Georeference, top: float, bottom: float, row_metres: float) -> tuple[float, float]:
    """The slope and the shift that take these rows of the file to those of the control points."""
    firsts, starts = np.transpose(georeference.bursts)
    rows = np.linspace(top + 0.25, max(bottom - 0.25, top + 0.5), 256)
    bursts = (np.searchsorted(firsts, rows, "right") - 1).clip(0)
    timed = rows + (starts - firsts)[bursts]
    slope, shift = np.polyfit(rows, timed, 1)
    if bursts[0] != bursts[-1]:
        _warn(
            f"bursts {bursts[0] + 1} to {bursts[-1] + 1} overlap on the ground, so this window has no single place; "
            f"the TIFFs are up to {np.abs(slope * rows + shift - timed).max() * row_metres:,.0f} m off along the "
            "track; choose one with input.burst"
        )
    return slope, shift


def _polynomial_misfit(georeference: Georeference) -> float:
    """In metres, of a polynomial of the order that GDAL takes for so many control points."""
    if not georeference.points or not georeference.crs:
        return 0.0
    points = np.array(georeference.points)
    (u, v), ground = ((points[:, :2] - points[:, :2].mean(0)) / points[:, :2].std(0)).T, points[:, 2:4]
    if georeference.crs == WGS84:
        ground = ground * _METRES_PER_DEGREE * (np.cos(np.radians(ground[:, 1].mean())), 1)
    terms = np.stack([u**0, u, v, *([u * u, u * v, v * v] if len(points) >= 6 else [])], 1)
    return float(np.linalg.norm(terms @ np.linalg.lstsq(terms, ground, rcond=None)[0] - ground, axis=1).max())


def _warn(message: str) -> None:
    warnings.warn(message, ModelWarning, stacklevel=3)


def write_geotiffs(result: ResultView, layers: Sequence[Layer], georeference: Georeference, folder: Path) -> None:
    """Each with a band per channel, and NaN as nodata."""
    require_extra("rasterio", "formats", "GeoTIFF")
    import rasterio
    from rasterio.control import GroundControlPoint

    where = {"gcps": [GroundControlPoint(*each) for each in georeference.points]}
    where = {"transform": rasterio.Affine(*georeference.transform)} if georeference.transform else where
    facts = {"format_version": RESULT_VERSION, "x": result.grid.x[:2].tolist(), "y": result.grid.y[:2].tolist()}
    rows, columns = result.grid.shape[-2:]
    for layer in layers:
        file, count, dtype = (
            layer.file,
            math.prod(layer.whole.shape[:-2]),
            layer.written(layer.whole[..., :1, :1]).dtype.name,
        )
        layout = {"count": count, "dtype": dtype, "nodata": math.nan, "interleave": "band", "BIGTIFF": "IF_SAFER"}
        crs = georeference.crs or rasterio.CRS()
        with (
            environment(),
            rasterio.open(folder / file, "w", "GTiff", columns, rows, crs=crs, **layout, **where) as tiff,
        ):
            tiff.update_tags(TIFFTAG_IMAGEDESCRIPTION=json.dumps({"shape": list(layer.whole.shape), **facts}))
            tiff.scales = (layer.scale,) * count
            for band, channel in enumerate(layer.bands[:count], 1):
                tiff.set_band_description(band, channel)
            for strip in result.strips():
                values = layer.written(result.rows_of(layer.name, strip)).reshape(count, -1, columns)
                tiff.write(values, window=((strip.start, strip.stop), (0, columns)))
        # GDAL only logs a write that fails as the file is closed.
        with environment(), quiet(), rasterio.open(folder / file, driver="GTiff") as written:
            written.read(count, window=((rows - 1, rows), (0, columns)))
