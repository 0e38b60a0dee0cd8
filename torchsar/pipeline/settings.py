"""The keys that decide a picture, beside the method's own.

A field of `PlanSettings` is at once a keyword of `reconstruct` and `fit`, and a key of every command that images data.
"""

from typing import Annotated, Any

from pydantic import BeforeValidator, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from torchsar.core.errors import InputError, unknown
from torchsar.core.parameters import Range, require_number
from torchsar.core.settings import Flag, Settings
from torchsar.mapping.settings import MapSettings
from torchsar.measurements.settings import MeasurementSettings


class Subapertures(Settings):
    """How to split the aperture."""

    width: PositiveFloat | None = None
    """Degrees of azimuth in each part; null for the whole aperture at once."""
    overlap: NonNegativeFloat = 0.0
    """Degrees that neighbouring parts share."""


class Tiles(Settings):
    """How to cut a large scene."""

    size: PositiveInt | None = None
    """The side of a tile in pixels (a formed image's own), overlap included; null for 512 if the grid is huge."""
    overlap: NonNegativeInt = 48
    """The pixels on each side of a tile that are solved and then dropped."""
    memory: PositiveFloat | None = 2.0
    """Gigabytes: phase history on up to 4096×4096 pixels is solved whole if that takes less. Null for any amount."""


def _group(kind: type[Settings], name: str) -> BeforeValidator:
    return BeforeValidator(lambda keys: keys if isinstance(keys, kind) else kind.parse(keys, f"{name}."))


def _require_region(choice: Any) -> Any:
    if choice not in (True, False, "auto"):
        raise InputError(f"region_of_interest must be auto, true or false, got {choice!r}")
    return choice


def _require_autofocus(mode: Any) -> Any:
    mode = {"true": True, "false": False}.get(mode, mode) if isinstance(mode, str) else mode
    if not isinstance(mode, bool) and mode not in ("phase", "track", "pga"):
        raise unknown("autofocus", mode, ("false", "true", "phase", "track", "pga"))
    return mode


def _require_fraction(fraction: Any) -> float:
    return require_number("frequency_fraction", fraction, Range(1))


class PlanSettings(MapSettings, MeasurementSettings):
    """The corrections, in the order in which they apply, and the partition. Calibration and the map come last."""

    equalize: Flag = True
    """Divide phase history by the radar's gain across its band, where that is uneven."""
    frequency_fraction: Annotated[float, BeforeValidator(_require_fraction)] = 1.0
    """Keep this share of each pulse's frequencies, at random."""
    autofocus: Annotated[Any, BeforeValidator(_require_autofocus)] = False
    """`true` takes out phase errors; `phase`, `track` and `pga` name the way."""
    region_of_interest: Annotated[Any, BeforeValidator(_require_region)] = "auto"
    """Narrow phase history to the grid's region. `auto` does where that is a small part of the scene."""
    margin: Flag = True
    """Subtract bright scatterers just beyond the grid. Tiles have their overlap instead."""
    subapertures: Annotated[Subapertures, _group(Subapertures, "subapertures")] = Subapertures()
    tiles: Annotated[Tiles, _group(Tiles, "tiles")] = Tiles()
