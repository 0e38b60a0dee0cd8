"""ICEYE's single-look complex HDF5 files. Rows are azimuth and columns range."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchsar.data.calibration import Calibration
from torchsar.data.header import SLANT_RANGE_AND_AZIMUTH, Header, Provenance
from torchsar.data.image_file import ImageFile
from torchsar.geometry.georeference import Georeference
from torchsar.geometry.orbit import Orbit
from torchsar.geometry.range_doppler import RangeDoppler
from torchsar.geometry.ranges import SPEED_OF_LIGHT
from torchsar.io.decoding.hdf5_access import value, window_reader
from torchsar.io.decoding.pixels import as_complex
from torchsar.io.decoding.stated import named_window, seconds_after, times, with_stated_bands
from torchsar.io.options import ReadOptions


def recognises(file: Any) -> bool:
    return "s_i" in file and "s_q" in file


def read(path: Path, file: Any, options: ReadOptions) -> ImageFile:
    parts, shape = window_reader(path, [file["s_i"], file["s_q"]]), file["s_i"].shape
    spacing = value(file, "slant_range_spacing"), value(file, "azimuth_ground_spacing")
    corners = [value(file, f"coord_{row}_{column}") for row in ("first", "last") for column in ("near", "far")]
    georeference = None
    if all(each is not None for each in corners):
        height = value(file, "avg_scene_height") or 0
        georeference = Georeference.of_corners([(*each[2:4], height) for each in corners], shape)
    header = Header(
        polarization=str(value(file, "polarization") or ""),
        axes=SLANT_RANGE_AND_AZIMUTH,
        has_spacing=all(spacing),
        georeference=georeference,
        calibration=Calibration.of_constant("beta0", value(file, "calibration_factor")),
        incidence=value(file, "incidence_center"),
        sensor=_sensor(file, shape[0]),
        provenance=Provenance("ICEYE", calibration="a constant" if value(file, "calibration_factor") else ""),
    )
    image = ImageFile(
        shape,
        lambda rows, columns: as_complex(np.stack(parts(rows, columns), -1)),
        header,
        spacing if all(spacing) else (1.0, 1.0),
    )
    rate = value(file, "range_sampling_rate")
    widths = (
        times(value(file, "chirp_bandwidth"), rate and 1 / rate),
        times(value(file, "total_processed_bandwidth_azimuth"), value(file, "azimuth_time_interval")),
    )
    along_x, along_y = (named_window(value(file, f"window_function_{axis}")) for axis in ("range", "azimuth"))
    return with_stated_bands(image, widths, (along_x, along_y))


def _sensor(file: Any, rows: int) -> RangeDoppler | None:
    """If the file has all of it."""
    with suppress(TypeError, ValueError, AttributeError):
        times = seconds_after(value(file, "zerodoppler_start_utc"), value(file, "state_vector_time_utc").ravel())
        positions, velocities = (np.stack([value(file, kind + axis) for axis in "XYZ"], 1) for kind in ("pos", "vel"))
        line_time = value(file, "azimuth_time_interval")
        return RangeDoppler(
            orbit=Orbit.through(times, positions, velocities, (0, rows * line_time)),
            side="left" if value(file, "look_side").lower() == "left" else "right",
            first_time=0.0,
            line_time=line_time,
            near_range=value(file, "slant_range_to_first_pixel")
            or SPEED_OF_LIGHT / 2 * value(file, "first_pixel_time"),
            range_spacing=SPEED_OF_LIGHT / (2 * value(file, "range_sampling_rate")),
            height=value(file, "avg_scene_height") or 0.0,
        )
    return None
