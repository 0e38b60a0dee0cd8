"""ICEYE's GeoTIFFs of amplitude and phase, whose metadata are JSON in a tag or beside the file."""

import json
import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from torchsar.core.errors import InputError
from torchsar.data.calibration import Calibration
from torchsar.data.header import SLANT_RANGE_AND_AZIMUTH, Axes, noted, with_provenance
from torchsar.data.image_file import ImageFile
from torchsar.io.decoding.locations import Location, beside, stem_of
from torchsar.io.decoding.raster import Raster

_LINEAR_MAPPINGS = ("minmax", "clip")


def completed(raster: Raster, file: Location) -> Raster:
    """With the names and the phase's unit that its bands have where the file leaves them out."""
    if _properties(raster, file) is None or raster.shape[0] != 2:
        return raster
    raster = raster if any(raster.names) else replace(raster, names=("amplitude", "phase"))
    if raster.dtype != "uint16" or raster.scales[1] != 1:
        return raster
    return replace(raster, scales=(raster.scales[0], 2 * math.pi / 65535), offsets=(raster.offsets[0], -math.pi))


def described(image: ImageFile, raster: Raster, file: Location) -> ImageFile | None:
    """The image in linear amplitudes, with its axes and spacing; None if it is not ICEYE's."""
    if (properties := _properties(raster, file)) is None:
        return None
    calibration = "a constant" if properties.get("iceye:calibration_factor") else ""
    header = with_provenance(image.header, format="ICEYE", calibration=calibration)
    spacing: Any = properties.get("sar:pixel_spacing_range"), properties.get("sar:pixel_spacing_azimuth")
    rows_are_range = properties.get("iceye:orientation", "shadows-down") == "shadows-down"
    header = replace(
        header,
        axes=Axes("azimuth", "slant range", azimuth=0) if rows_are_range else SLANT_RANGE_AND_AZIMUTH,
        calibration=Calibration.of_constant("beta0", properties.get("iceye:calibration_factor")),
        incidence=properties.get("view:incidence_angle"),
        polarization="".join(properties.get("sar:polarizations", [])[:1]),
    )
    image = replace(image, header=header)
    image = image.with_spacing(spacing[:: -1 if rows_are_range else 1] if all(spacing) else None)
    return _unmapped(image, properties.get("iceye:amplitude_mapping") or {})


def _unmapped(image: ImageFile, mapping: dict[str, Any]) -> ImageFile:
    """The file holds `(scale · amplitude) ^ exponent`."""
    function, parameters = mapping.get("function", "minmax"), mapping.get("parameters") or {}
    if function in _LINEAR_MAPPINGS:
        return image
    scale, exponent = float(parameters.get("scale", 1)), float(parameters.get("exponent", 0))
    if function != "power" or not (scale > 0 and exponent > 0):
        raise InputError(f"its amplitudes are stored through a mapping that is not known: {str(mapping)[:100]}")

    def pixels(rows: slice, columns: slice) -> np.ndarray:
        values = np.asarray(image.pixels(rows, columns))
        with np.errstate(divide="ignore"):
            return values * np.where(values == 0, 0, np.abs(values) ** (1 / exponent - 1) / scale)

    note = f"its amplitudes are stored to the power {exponent:g}, which is undone"
    return replace(image, pixels=pixels, header=noted(image.header, note))


def _properties(raster: Raster, file: Location) -> dict[str, Any] | None:
    if tag := raster.tags.get("ICEYE_PROPERTIES"):
        return json.loads(tag)
    if (item := beside(file, f"{stem_of(file)}.json")) is not None:
        with suppress(ValueError, KeyError, TypeError):
            properties = json.loads(item.read_bytes())["properties"]
            return properties if any(key.startswith("iceye:") for key in properties) else None
    return None
