"""ICEYE's single-look complex HDF5 files. Rows are azimuth and columns range."""

from pathlib import Path
from typing import Any

import numpy as np

from torchsar.formats.hdf5_access import value, window_reader
from torchsar.formats.image_file import NO_SPACING, ImageFile, as_complex
from torchsar.formats.options import ReadOptions
from torchsar.formats.place import Place
from torchsar.formats.stated import named_window, times, with_stated_bands


def recognises(file: Any) -> bool:
    return "s_i" in file and "s_q" in file


def read(path: Path, file: Any, options: ReadOptions) -> ImageFile:
    parts, shape = window_reader(path, [file["s_i"], file["s_q"]]), file["s_i"].shape
    spacing = value(file, "slant_range_spacing"), value(file, "azimuth_ground_spacing")
    metadata = {"format": "ICEYE", "axes": ["slant range", "azimuth"], "polarization": value(file, "polarization")}
    corners = [value(file, f"coord_{row}_{column}") for row in ("first", "last") for column in ("near", "far")]
    if all(each is not None for each in corners):
        height = value(file, "avg_scene_height") or 0
        metadata |= Place.of_corners([(*each[2:4], height) for each in corners], shape).metadata
    image = ImageFile(
        shape,
        lambda rows, columns: as_complex(np.stack(parts(rows, columns), -1)),
        metadata if all(spacing) else metadata | NO_SPACING,
        spacing if all(spacing) else (1.0, 1.0),
    )
    rate = value(file, "range_sampling_rate")
    widths = (
        times(value(file, "chirp_bandwidth"), rate and 1 / rate),
        times(value(file, "total_processed_bandwidth_azimuth"), value(file, "azimuth_time_interval")),
    )
    along_x, along_y = (named_window(value(file, f"window_function_{axis}")) for axis in ("range", "azimuth"))
    return with_stated_bands(image, widths, (along_x, along_y))
