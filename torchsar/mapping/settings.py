"""The keys of calibration and of the map."""

from pathlib import Path

from pydantic import PositiveFloat

from torchsar.core.settings import Flag, Settings
from torchsar.data.calibration import Backscatter
from torchsar.io.earth.terrain import Geoid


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
