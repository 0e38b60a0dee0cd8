"""ICEYE's single-look complex HDF5 files. Rows are azimuth and columns range."""

from pathlib import Path
from typing import Any

import numpy as np

from torchsar.data.header import SLANT_RANGE_AND_AZIMUTH, Header, Provenance
from torchsar.data.image_file import ImageFile
from torchsar.geometry.georeference import Georeference
from torchsar.io.decoding.hdf5_access import value, window_reader
from torchsar.io.decoding.pixels import as_complex
from torchsar.io.decoding.stated import named_window, times, with_stated_bands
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
