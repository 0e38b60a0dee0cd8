"""What a stated georeference means for an image: whether it is a place at all, and how large a pixel is there."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from torchsar.core.errors import require_extra
from torchsar.data.header import noted, warned
from torchsar.data.image_file import ImageFile
from torchsar.geometry.georeference import Georeference
from torchsar.io.decoding.gdal import environment

_COARSEST_DEGREES = 0.05  # 5 km; no radar image has such pixels
_TRUE_SCALE = 0.01  # a projection that is this near to the ground's scale keeps its round spacing
_EARTH_CENTRED = "EPSG:4978"


def on_map(image: ImageFile, georeference: Georeference | None) -> ImageFile:
    """The image with this georeference, and with its spacing if that is a projected map."""
    if georeference is None:
        return image
    placed = replace(image, header=replace(image.header, georeference=georeference))
    if not (georeference.transform and georeference.crs):
        return placed
    if (crs := _parsed(georeference.crs)) is None:
        doubt = f"its coordinate system, {georeference.crs[:40]!r}, is not known, so its map grid has none"
        return on_map(replace(image, header=warned(image.header, doubt)), replace(georeference, crs=None))
    transform, (rows, columns) = np.reshape(georeference.transform, (2, 3)), image.shape[-2:]
    middle = transform @ (columns / 2, rows / 2, 1)
    if crs.is_projected:
        with environment():
            return placed.with_spacing(_ground_spacing(crs, middle, transform[:, :2].T))
    if crs.is_geographic and (np.abs(transform[:, :2]).max() > _COARSEST_DEGREES or (np.abs(middle) > (360, 90)).any()):
        note = "its coordinates are not longitudes and latitudes, as in radar geometry, so it has no place on the map"
        return replace(image, header=noted(image.header, note))
    return placed


def metres_per_unit(name: str) -> float:
    """Of a projected coordinate system; 1 for any other."""
    crs = _parsed(name)
    return crs.linear_units_factor[1] if crs is not None and crs.is_projected else 1.0


def _parsed(name: str) -> Any:
    """From WKT or an EPSG code alone, since GDAL would take other text for a path or a URL."""
    require_extra("rasterio", "formats", "a map grid")
    from rasterio import CRS

    with environment(), suppress(ValueError):
        return CRS.from_wkt(name) if "[" in name else CRS.from_epsg(name.upper().removeprefix("EPSG:"))
    return None


def _ground_spacing(crs: Any, middle: np.ndarray, steps: np.ndarray) -> tuple[float, float]:
    """The metres on the ground of a step along each axis. Web Mercator's own are twice as many at 60° latitude."""
    from rasterio import warp

    nominal = np.linalg.norm(steps, axis=1) * crs.linear_units_factor[1]
    x, y = np.vstack([middle, middle + steps]).T
    try:
        places = np.transpose(warp.transform(crs, _EARTH_CENTRED, x, y, np.zeros(3)))
    except Exception:  # GDAL's errors have no public class; the middle is then off the Earth
        return nominal[0], nominal[1]
    measured = np.linalg.norm(places[1:] - places[0], axis=1)
    along_x, along_y = (
        measured if (np.abs(measured / nominal - 1) > _TRUE_SCALE).any() and np.isfinite(measured).all() else nominal
    )
    return along_x, along_y
