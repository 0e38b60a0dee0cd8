"""Capella's single-look complex GeoTIFFs, whose metadata are JSON. Rows are azimuth, but range in polar format."""

import json
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from torchsar.data.calibration import Backscatter, Calibration
from torchsar.data.header import Axes, with_provenance
from torchsar.data.image_file import ImageFile
from torchsar.geometry.orbit import SEMI_AXES, Orbit
from torchsar.geometry.range_doppler import RangeDoppler
from torchsar.geometry.ranges import SPEED_OF_LIGHT
from torchsar.io.decoding.locations import Location, beside, stem_of
from torchsar.io.decoding.raster import Raster
from torchsar.io.decoding.stated import named_window, seconds_after, times, with_stated_bands

_RADIOMETRIES: dict[str, Backscatter] = {"beta_nought": "beta0", "sigma_nought": "sigma0", "gamma_nought": "gamma0"}


def described(image: ImageFile, raster: Raster, file: Location) -> ImageFile | None:
    """The image with what its TIFF's description says, or else the JSON file beside it; None if it is not Capella's."""
    collect = _collect(raster.tags.get("TIFFTAG_IMAGEDESCRIPTION", ""))
    if collect is None and (description := beside(file, f"{stem_of(file)}_extended.json")) is not None:
        collect = _collect(description.read_bytes())
    if collect is None:
        return None
    facts, radar = collect["image"], collect.get("radar", {})
    geometry, scale = facts.get("image_geometry", {}), facts.get("scale_factor")
    kind = _RADIOMETRIES.get(facts.get("radiometry", "sigma_nought" if image.header.detection else "beta_nought"))
    is_polar_format = geometry.get("type") == "pfa"
    header = with_provenance(image.header, format="Capella", facts={"amplitude scale": scale})
    header = replace(
        with_provenance(header, calibration="a constant" if scale else ""),
        axes=Axes("azimuth", "range", azimuth=0) if is_polar_format else Axes("range", "azimuth", azimuth=1),
        calibration=Calibration.of_constant(kind, scale**2) if kind and isinstance(scale, int | float) else (),
        incidence=(facts.get("center_pixel") or {}).get("incidence_angle"),
        sensor=_sensor(collect),
        polarization=radar.get("transmit_polarization", "") + radar.get("receive_polarization", ""),
    )
    image = replace(image, header=header).with_spacing((facts["pixel_spacing_column"], facts["pixel_spacing_row"]))
    if is_polar_format:  # whose inscribed band is narrower than the processed one
        return image
    widths = (
        times(facts.get("processed_range_bandwidth"), geometry.get("delta_range_sample"), 2 / SPEED_OF_LIGHT),
        times(facts.get("processed_azimuth_bandwidth"), geometry.get("delta_line_time")),
    )
    along_x, along_y = (named_window((facts.get(f"{axis}_window") or {}).get("name")) for axis in ("range", "azimuth"))
    return with_stated_bands(image, widths, (along_x, along_y))


def _sensor(collect: dict[str, Any]) -> RangeDoppler | None:
    """Of an image in the slant plane at zero Doppler, if its description is whole."""
    with suppress(KeyError, TypeError, ValueError):
        facts, vectors = collect["image"], collect["state"]["state_vectors"]
        geometry = facts["image_geometry"]
        if geometry["type"] == "slant_plane" and not np.any(geometry["doppler_centroid_polynomial"]["coefficients"]):
            times = seconds_after(geometry["first_line_time"], [each["time"] for each in vectors])
            positions, velocities = ([each[key] for each in vectors] for key in ("position", "velocity"))
            middle = np.array(facts["center_pixel"]["target_position"])
            return RangeDoppler(
                orbit=Orbit.through(times, positions, velocities, (0, facts["rows"] * geometry["delta_line_time"])),
                side="left" if collect["radar"]["pointing"] == "left" else "right",
                first_time=0.0,
                line_time=geometry["delta_line_time"],
                near_range=geometry["range_to_first_sample"],
                range_spacing=geometry["delta_range_sample"],
                height=float(np.linalg.norm(middle) * (1 - 1 / np.linalg.norm(middle / SEMI_AXES))),
            )
    return None


def _collect(text: str | bytes) -> dict[str, Any] | None:
    with suppress(ValueError, KeyError, TypeError):
        collect = json.loads(text)["collect"]
        if {"pixel_spacing_row", "pixel_spacing_column"} <= set(collect["image"]):
            return collect
    return None
