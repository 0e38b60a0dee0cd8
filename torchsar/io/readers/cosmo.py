"""COSMO-SkyMed's single-look complex HDF5 files, of both generations. Rows are azimuth and columns range."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from torchsar.data.header import SLANT_RANGE_AND_AZIMUTH, Header, Provenance
from torchsar.data.image_file import ImageFile
from torchsar.geometry.georeference import Georeference
from torchsar.io.decoding.hdf5_access import value, window_reader
from torchsar.io.decoding.pixels import amplitude_only, as_complex
from torchsar.io.decoding.stated import named_window, times, with_stated_bands
from torchsar.io.options import ReadOptions


def recognises(file: Any) -> bool:
    return bool(_images(file))


def read(path: Path, file: Any, options: ReadOptions) -> ImageFile:
    images = _images(file)
    first, swath = images[0], images[0].parent
    if first.ndim != 3 or first.shape[-1] != 2:
        raise amplitude_only("Order the SCS product")
    layers = window_reader(path, images)

    def pixels(rows: slice, columns: slice) -> np.ndarray:
        return np.stack([as_complex(each) for each in layers(rows, columns)])

    names = [
        value(each.parent, "Polarisation") or value(file, "Polarization") or each.parent.name[1:] for each in images
    ]
    spacing = value(first, "Column Spacing"), value(first, "Line Spacing")
    corners = [
        value(first, f"{row} {side} Geodetic Coordinates") for row in ("Top", "Bottom") for side in ("Left", "Right")
    ]
    has_corners = all(each is not None for each in corners)
    header = Header(
        channels=tuple(map(str, names)),
        axes=SLANT_RANGE_AND_AZIMUTH,
        has_spacing=all(spacing),
        georeference=Georeference.of_corners(corners, first.shape[:2]) if has_corners else None,
        provenance=Provenance("COSMO-SkyMed", calibration="a constant" if value(swath, "Calibration Constant") else ""),
    )
    image = ImageFile((len(images), *first.shape[:2]), pixels, header, spacing if all(spacing) else (1.0, 1.0))
    doppler = value(swath, "Azimuth Focusing Transition Bandwidth") or value(swath, "Azimuth Focusing Bandwidth")
    widths = (
        times(value(swath, "Range Focusing Bandwidth"), value(first, "Column Time Interval")),
        times(doppler, value(first, "Line Time Interval")),
    )
    along_x, along_y = (
        named_window(*(value(file, f"{axis} Focusing Weighting {part}") for part in ("Function", "Coefficient")))
        for axis in ("Range", "Azimuth")
    )
    return with_stated_bands(image, widths, (along_x, along_y))


def _images(file: Any) -> list[Any]:
    groups = [name for name in file if re.fullmatch(r"S\d\d", str(name))]
    return [file[f"{group}/{name}"] for group in groups for name in ("SBI", "IMG") if f"{group}/{name}" in file]
