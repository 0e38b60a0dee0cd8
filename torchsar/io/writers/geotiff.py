"""A result as GeoTIFFs that lie where the input does."""

import json
import math
import warnings
from pathlib import Path

import numpy as np

from torchsar.core.errors import ModelWarning, require_extra
from torchsar.core.version import RESULT_VERSION
from torchsar.geometry.georeference import WGS84, Georeference, GroundPlane
from torchsar.io.decoding.gdal import environment
from torchsar.io.readers import sicd
from torchsar.products.view import ResultView

_POINTS_PER_AXIS = 11


def georeference_of(result: ResultView) -> Georeference | None:
    """The input's georeference, for the result's own window and pixels."""
    georeference, source, path = result.header.georeference, result.source_grid, result.header.provenance.sicd
    corners = np.stack(np.meshgrid(*(np.linspace(0, n, _POINTS_PER_AXIS) for n in result.grid.shape)), -1)
    corners, grid = corners.reshape(-1, 2), result.grid
    if isinstance(georeference, GroundPlane):
        ground = georeference.geodetic((corners[:, ::-1] - 0.5) * grid.spacing + (float(grid.x[0]), float(grid.y[0])))
        return Georeference(WGS84, points=tuple(map(tuple, np.c_[corners, ground].tolist())))
    if not isinstance(georeference, Georeference) or source is None:
        return None
    # In the file, from its first pixel's outer corner: column = left + width · the result's column, and rows alike.
    width, height = (ours / theirs for ours, theirs in zip(result.grid.spacing, source.spacing, strict=True))
    row, column = result.header.first_pixel
    left = column + float(result.grid.x[0] - source.x[0]) / source.spacing[0] + (1 - width) / 2
    top = row + float(result.grid.y[0] - source.y[0]) / source.spacing[1] + (1 - height) / 2

    if georeference.transform is not None:
        a, b, c, d, e, f = georeference.transform
        return Georeference(
            georeference.crs,
            (a * width, b * height, a * left + b * top + c, d * width, e * height, d * left + e * top + f),
        )
    if georeference.points:
        moved = tuple(
            ((row - top) / height, (column - left) / width, x, y, z) for row, column, x, y, z in georeference.points
        )
        return Georeference(georeference.crs, points=moved)
    if path is None:
        return None
    try:
        ground = sicd.ground_positions(path, corners * (height, width) + (top - 0.5, left - 0.5))
    except (ValueError, TypeError, AttributeError):  # its geometry is incomplete
        ground = np.full((len(corners), 3), np.nan)
    points = np.c_[corners, ground][np.isfinite(ground).all(1)]
    if len(points) < 3:
        warnings.warn(
            "the SICD's geometry does not reach the ground, so the TIFFs have no georeference",
            ModelWarning,
            stacklevel=2,
        )
        return None
    return Georeference(georeference.crs, points=tuple(map(tuple, points.tolist())))


def write_geotiffs(result: ResultView, georeference: Georeference, folder: Path) -> None:
    """`result.tiff` with the complex image and `power.tiff`, each with a band per channel and NaN as nodata."""
    require_extra("rasterio", "formats", "GeoTIFF")
    import rasterio
    from rasterio.control import GroundControlPoint

    where = {"gcps": [GroundControlPoint(*each) for each in georeference.points]}
    where = {"transform": rasterio.Affine(*georeference.transform)} if georeference.transform else where
    facts = {"format_version": RESULT_VERSION, "x": result.grid.x[:2].tolist(), "y": result.grid.y[:2].tolist()}
    (rows, columns), names = result.grid.shape, result.channel_names
    for file, name, whole in (("result.tiff", "image", result.image), ("power.tiff", "power", result.power)):
        count, dtype = math.prod(whole.shape[:-2]), str(whole.dtype).removeprefix("torch.")
        layout = {"count": count, "dtype": dtype, "nodata": math.nan, "interleave": "band", "BIGTIFF": "IF_SAFER"}
        crs = georeference.crs or rasterio.CRS()
        with (
            environment(),
            rasterio.open(folder / file, "w", "GTiff", columns, rows, crs=crs, **layout, **where) as tiff,
        ):
            tiff.update_tags(TIFFTAG_IMAGEDESCRIPTION=json.dumps({"shape": list(whole.shape), **facts}))
            for band, channel in enumerate(names[:count], 1):
                tiff.set_band_description(band, channel)
            for strip in result.strips():
                values = result.rows_of(name, strip).numpy(force=True).reshape(count, -1, columns)
                tiff.write(values, window=((strip.start, strip.stop), (0, columns)))
