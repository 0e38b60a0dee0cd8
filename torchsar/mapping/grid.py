"""The pixels of a map."""

import math
from typing import NamedTuple

import numpy as np

from torchsar.core.errors import InputError
from torchsar.io.earth.coordinates import bounds_of, crs_of, lattice_in, projected, shared_bounds, unprojected
from torchsar.io.earth.footprint import Footprint
from torchsar.io.earth.models import ground_steps
from torchsar.mapping.settings import MapSettings

_ROUND_SPACINGS = (1.0, 1.25, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 6.0, 8.0, 10.0)
_SLACK = 0.97  # a spacing of 10.2 m on the ground is still mapped at 10
_MOST_PER_PIXEL, _SMALL = 256, 2**24  # a map with more pixels for each of the image's is a mistake, unless it is small
_POLAR = 84.0  # degrees


class MapGrid(NamedTuple):
    """North up. `west` and `north` are its outer edges, in whole pixels from the system's origin."""

    crs: str
    spacing: float
    """In the system's own unit."""
    west: int
    north: int
    shape: tuple[int, int]

    @classmethod
    def of(cls, footprint: Footprint, settings: MapSettings, finer: tuple[float, float] = (1.0, 1.0)) -> "MapGrid":
        """Around the image, as far as its DEM and its bounds go. A result's pixel is `finer` rows and columns."""
        crs, metres = map_system(footprint, settings, finer)
        spacing, corners = metres / crs_of(crs).axis_info[0].unit_conversion_factor, []
        scene = bounds_of(*footprint.places[0])
        limits = [each for each in (footprint.dem and footprint.dem.bounds, footprint.header.bounds) if each]
        for places in (footprint.places[0], *(lattice_in(shared_bounds(scene, each) or scene) for each in limits)):
            x, y = projected(crs, *places).reshape(2, -1) / spacing
            corners.append((x.min(), y.min(), x.max(), y.max()))
        if not np.isfinite(corners).all():
            raise InputError(f"map_crs={crs} does not reach the scene; leave it out")
        (west, south), (east, north) = np.floor(np.max(corners, 0)[:2]), np.ceil(np.min(corners, 0)[2:])
        shape = max(1, int(north - south)), max(1, int(east - west))
        pixels = (np.ptp(footprint.rows) + 1) * (np.ptp(footprint.columns) + 1) / math.prod(finer)
        if math.prod(shape) > max(_MOST_PER_PIXEL * pixels, _SMALL):
            raise InputError(f"a map at {metres:g} m would have {shape[0]:,}×{shape[1]:,} pixels; raise map_spacing")
        return cls(crs, spacing, int(west), int(north), shape)

    @property
    def metres(self) -> float:
        return self.spacing * crs_of(self.crs).axis_info[0].unit_conversion_factor

    @property
    def transform(self) -> tuple[float, ...]:
        return self.spacing, 0.0, self.west * self.spacing, 0.0, -self.spacing, self.north * self.spacing

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(2, rows, columns): the longitudes and latitudes of these pixels' middles."""
        x, y = np.meshgrid(self.west + columns + 0.5, self.north - rows - 0.5)
        return unprojected(self.crs, x * self.spacing, y * self.spacing)


def map_system(
    footprint: Footprint, settings: MapSettings, finer: tuple[float, float] = (1.0, 1.0)
) -> tuple[str, float]:
    """The coordinate system, and the spacing in metres."""
    west, south, east, north = bounds_of(*footprint.places[0])
    crs = _local_zone((west + east) / 2, (south + north) / 2) if settings.map_crs is None else str(settings.map_crs)
    if not crs_of(crs).is_projected:
        raise InputError(f"map_crs={crs[:40]} is not projected, so it has no square pixels; leave it out")
    coarser = _SLACK * float(np.max(np.multiply(ground_steps(footprint.model, *footprint.middle), finer)))
    decade = 10.0 ** math.floor(math.log10(coarser))
    return crs, settings.map_spacing or next(
        round(each * decade, 9) for each in _ROUND_SPACINGS if each * decade >= coarser
    )


def _local_zone(longitude: float, latitude: float) -> str:
    """That of UTM, or near a pole that of UPS."""
    zone = 61 if abs(latitude) > _POLAR else int((longitude + 180) % 360 // 6) + 1
    return f"EPSG:{(32600 if latitude >= 0 else 32700) + zone}"
