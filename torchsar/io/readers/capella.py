"""Capella's single-look complex GeoTIFFs, whose metadata are JSON. Rows are azimuth and columns range."""

import json
from contextlib import suppress
from dataclasses import replace
from typing import Any

from torchsar.data.header import Axes, with_provenance
from torchsar.data.image_file import ImageFile
from torchsar.geometry.ranges import SPEED_OF_LIGHT
from torchsar.io.decoding.gdal import Location, folder_of
from torchsar.io.decoding.stated import named_window, times, with_stated_bands


def described(image: ImageFile, description: str, file: Location) -> ImageFile | None:
    """The image with what its TIFF's description says, or else the JSON file beside it; None if it is not Capella's."""
    collect = _collect(description)
    if collect is None and (beside := folder_of(file) / f"{file.name.rpartition('.')[0]}_extended.json").is_file():
        collect = _collect(beside.read_bytes())
    if collect is None:
        return None
    facts, radar = collect["image"], collect.get("radar", {})
    geometry = facts.get("image_geometry", {})
    header = replace(
        with_provenance(image.header, format="Capella", facts={"amplitude scale": facts.get("scale_factor")}),
        axes=Axes("range", "azimuth", azimuth=1),
        polarization=radar.get("transmit_polarization", "") + radar.get("receive_polarization", ""),
    )
    widths = (
        times(facts.get("processed_range_bandwidth"), geometry.get("delta_range_sample"), 2 / SPEED_OF_LIGHT),
        times(facts.get("processed_azimuth_bandwidth"), geometry.get("delta_line_time")),
    )
    along_x, along_y = (named_window((facts.get(f"{axis}_window") or {}).get("name")) for axis in ("range", "azimuth"))
    spacing = float(facts["pixel_spacing_column"]), float(facts["pixel_spacing_row"])
    return with_stated_bands(replace(image, header=header, spacing=spacing), widths, (along_x, along_y))


def _collect(text: str | bytes) -> dict[str, Any] | None:
    with suppress(ValueError, KeyError, TypeError):
        collect = json.loads(text)["collect"]
        if {"pixel_spacing_row", "pixel_spacing_column"} <= set(collect["image"]):
            return collect
    return None
