"""The keys of calibration and of the map."""

from numbers import Real
from pathlib import Path
from typing import Any

from pydantic import PositiveFloat, field_validator

from torchsar.core.errors import InputError
from torchsar.core.settings import Flag, Settings
from torchsar.data.calibration import Backscatter
from torchsar.io.earth.dem_files import JOIN_TILES
from torchsar.io.earth.terrain import GEOIDS, HIGHEST_GEOID, Geoid


class MapSettings(Settings):
    """What becomes of a picture once it is formed."""

    calibrate: Backscatter | None = None
    """Give the power as this backscatter, by the product's own tables. With a `dem`, `gamma0` is flattened."""
    keep_noise: Flag = False
    """Leave Sentinel-1's thermal noise in a backscatter."""
    map: Flag = False
    """Write `map.tiff`: north up, in dB."""
    dem: Path | None = None
    """A raster of the terrain's heights; null for the product's own."""
    geoid: Geoid = None
    """What the DEM's heights are above, if it does not say: `egm96`, `egm2008`, or that geoid's height in metres."""
    map_crs: str | int | None = None
    """A projected system, such as `EPSG:3035`; null for the local UTM zone."""
    map_spacing: PositiveFloat | None = None
    """Metres; null for the coarser of the image's two spacings on the ground, rounded up."""

    @field_validator("dem", mode="before")
    @classmethod
    def _one_file(cls, value: Any) -> Any:
        if isinstance(value, list | tuple):
            raise InputError(f"dem must be one file; {JOIN_TILES}")
        return value

    @field_validator("geoid", mode="before")
    @classmethod
    def _named_or_metres(cls, value: Any) -> Any:
        if isinstance(value, str) and value.lower() in GEOIDS:
            return value.lower()
        if value is None or (isinstance(value, Real) and value is not True and abs(float(value)) <= HIGHEST_GEOID):
            return value
        raise InputError(f"geoid must be egm96, egm2008 or its height, within ±{HIGHEST_GEOID} m; got {value!r}")

    @field_validator("map_crs", mode="before")
    @classmethod
    def _as_text(cls, value: Any) -> Any:
        """Of pyproj's or rasterio's class."""
        return value.to_string() if hasattr(value, "to_string") else value
