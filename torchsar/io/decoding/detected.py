"""Real bands as a detected image: amplitudes, intensities or decibels, with no phase."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from torchsar.data.bands import Band
from torchsar.data.detection import Detection, Units, amplitudes_of, with_speckle
from torchsar.data.header import Header, noted, warned
from torchsar.data.image_file import ImageFile

Bands = Callable[[slice, slice], np.ndarray]
"""Reads (bands, rows, columns)."""

_WORDS: dict[Units, str] = {
    "db": r"(?<![a-z])db(?![a-z])|decibel",
    "amplitude": "ampl|magn",
    "intensity": r"(sigma|beta|gamma)_?(0|nought)|intens|power",
}
_POLARIZATION = re.compile("[hv]{2}")
_MOSTLY = 0.75
_PROBE = 256  # pixels on each side


def stated_units(label: str, values: np.ndarray) -> Units | None:
    """Those that a band's name and unit state. A backscatter or a polarization that is mostly negative is in dB."""
    label = label.lower().strip()
    units = next((units for units, words in _WORDS.items() if re.search(words, label)), None)
    is_negative = (values < 0).sum() > _MOSTLY * values.size
    return "db" if is_negative and (units or _POLARIZATION.fullmatch(label)) else units


def detected(
    read: Bands,
    shape: Sequence[int],
    units: Units,
    header: Header,
    names: Sequence[str] = (),
    nodata: float | None = None,
) -> ImageFile:
    """The image whose channels are the amplitudes of bands of `shape` (bands, rows, columns)."""

    def pixels(rows: slice, columns: slice) -> np.ndarray:
        values = read(rows, columns)
        amplitudes = amplitudes_of(values, units)
        if nodata is not None:
            amplitudes[values == nodata] = np.nan
        return amplitudes if shape[0] > 1 else amplitudes[0]

    header = replace(header, detection=Detection(units=units), channels=tuple(names) if all(names) else ())
    return ImageFile(tuple(shape[shape[0] == 1 :]), pixels, header, bands=(Band(), Band()))


def with_measured_speckle(image: ImageFile, looks: float | None) -> ImageFile:
    """With the looks and the correlation of its speckle, from up to nine places. `looks` are the user's."""
    assert image.header.detection is not None
    starts = [
        sorted({max(0, count - _PROBE) * sixths // 6 for sixths in ((1, 3, 5) if count > 3 * _PROBE else (0,))})
        for count in image.shape[-2:]
    ]
    sides = [_PROBE if count > 3 * _PROBE else count for count in image.shape[-2:]]
    windows = (map(slice, corner, np.add(corner, sides).tolist()) for corner in product(*starts))
    amplitudes = np.stack([np.asarray(image.pixels(*each)).real for each in windows], -3)
    detection, doubts = with_speckle(image.header.detection, amplitudes, looks)
    notes = [] if looks or doubts else [f"its calmest ground has {detection.looks:g} looks; input.looks overrides that"]
    return replace(image, header=warned(noted(replace(image.header, detection=detection), *notes), *doubts))
