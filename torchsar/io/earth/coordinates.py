"""Coordinate systems, through pyproj."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torchsar.core.errors import InputError, require_extra
from torchsar.geometry.georeference import WGS84

Bounds = tuple[float, float, float, float]
"""West, south, east and north."""
GEODETIC, _EARTH_CENTRED = "EPSG:4979", "EPSG:4978"


@lru_cache(maxsize=32)
def crs_of(name: str) -> Any:
    """From an authority's code or WKT. PROJ would take other text for the name of a file."""
    require_extra("pyproj", "formats", "a map")
    from pyproj import CRS, exceptions

    try:
        return CRS.from_wkt(name) if "[" in name else CRS(":".join(f"EPSG:{name.upper()}".split(":")[-2:]))
    except exceptions.CRSError:
        raise InputError(f"unknown coordinate system {name[:40]!r}; give a code such as EPSG:32633, or WKT") from None


@lru_cache(maxsize=32)
def transformer(source: str, target: str) -> Any:
    """Its coordinates are east first."""
    systems = crs_of(source), crs_of(target)
    from pyproj import Transformer

    return Transformer.from_crs(*systems, always_xy=True)


def earth_centred(longitudes: ArrayLike, latitudes: ArrayLike, heights: ArrayLike) -> np.ndarray:
    """(3, ...)."""
    places = np.array(np.broadcast_arrays(longitudes, latitudes, heights), float)
    return np.array(transformer(GEODETIC, _EARTH_CENTRED).transform(*places))


def geodetic(places: np.ndarray) -> np.ndarray:
    """(3, ...): longitude, latitude and height."""
    return np.array(transformer(_EARTH_CENTRED, GEODETIC).transform(*places))


def upwards(places: np.ndarray) -> np.ndarray:
    """The ellipsoid's normal at Earth-centred places."""
    longitudes, latitudes, heights = geodetic(places)
    return earth_centred(longitudes, latitudes, heights + 1) - earth_centred(longitudes, latitudes, heights)


def projected(crs: str, longitudes: ArrayLike, latitudes: ArrayLike, near: float = 0.0) -> np.ndarray:
    """(2, ...): x and y. In a geographic system, x is within half a turn of `near`."""
    x, y = transformer(WGS84, crs).transform(longitudes, latitudes)
    return np.array([unwrapped(x, near) if crs_of(crs).is_geographic else x, y])


def unprojected(crs: str, x: ArrayLike, y: ArrayLike) -> np.ndarray:
    """(2, ...): longitude and latitude."""
    return np.array(transformer(crs, WGS84).transform(x, y))


def unwrapped(longitudes: ArrayLike, near: float) -> np.ndarray:
    """Within half a turn of `near`."""
    return (np.asarray(longitudes) - near + 180) % 360 - 180 + near


def bounds_of(longitudes: np.ndarray, latitudes: np.ndarray) -> Bounds:
    """East is beyond 180° where they cross the antimeridian."""
    longitudes = unwrapped(longitudes, longitudes.flat[0])
    return float(longitudes.min()), float(latitudes.min()), float(longitudes.max()), float(latitudes.max())


def shared_bounds(first: Bounds, second: Bounds) -> Bounds | None:
    """What lies in both."""
    turn = 360 * round((first[0] + first[2] - second[0] - second[2]) / 720)
    west, east = max(first[0], second[0] + turn), min(first[2], second[2] + turn)
    south, north = max(first[1], second[1]), min(first[3], second[3])
    return (west, south, east, north) if west < east and south < north else None


def lattice_in(bounds: Bounds, side: int = 17) -> np.ndarray:
    """(2, side, side): longitudes and latitudes throughout them."""
    return np.array(np.meshgrid(np.linspace(*bounds[::2], side), np.linspace(*bounds[1::2], side)))


def in_words(bounds: Bounds) -> str:
    return "longitudes {0:.4f} to {2:.4f} and latitudes {1:.4f} to {3:.4f}".format(*bounds)
