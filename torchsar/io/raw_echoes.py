"""From an array and the radar's keys to raw stripmap echoes."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchsar.core.errors import InputError
from torchsar.data.header import Axes, noted
from torchsar.data.image_file import ImageFile
from torchsar.data.raw_echoes import EchoFile
from torchsar.data.source import Source
from torchsar.geometry.stripmap import REQUIRED_KEYS, StripmapRadar
from torchsar.io.band_estimation.doppler import Survey
from torchsar.io.options import ReadOptions

_LARGEST_OFFSET = 0.2  # of the RMS


def as_echoes(source: Source, options: ReadOptions) -> EchoFile:
    """The keys describe a bare array, and replace what a product states."""
    header, keys = source.header, options.radar_keys
    stated: dict[str, Any]
    if options.kind not in (None, "stripmap"):
        raise InputError(f"input.kind={options.kind}, but the file or the radar's keys say that these are raw echoes")
    if isinstance(source, EchoFile):
        array, stated = source.array, vars(source.radar) | keys
    elif not isinstance(source, ImageFile) or header.has_spacing or header.detection:
        raise InputError(
            f"the keys of raw stripmap echoes apply to a bare complex array, but this is {_kind_of(source)}"
        )
    elif absent := [f"input.{key}" for key in REQUIRED_KEYS if key not in keys]:
        raise InputError(f"raw stripmap echoes need the radar's {', '.join(absent)}, in SI units")
    else:
        array, stated = source, dict(keys)
    header = replace(header, axes=Axes("slant range", "along track", azimuth=1), has_spacing=True)
    return EchoFile(array, StripmapRadar(**stated), header)


def _kind_of(source: Source) -> str:
    kind = "a formed image" if isinstance(source, ImageFile) else "phase history"
    return f"{kind} ({source.header.provenance.format})"


def cleaned(array: ImageFile, conjugate: bool) -> ImageFile:
    """A pulse that is all zero is missing."""

    def pixels(pulses: slice, samples: slice) -> np.ndarray:
        values = np.asarray(array.pixels(pulses, samples))
        is_lost = ~values.any(-1, keepdims=True)
        if is_lost.any() and values.shape[-1] < array.shape[-1]:
            is_lost = ~np.asarray(array.pixels(pulses, slice(0, array.shape[-1]))).any(-1, keepdims=True)
        values = values.conj() if conjugate else values
        return np.where(is_lost, values.dtype.type(np.nan), values) if is_lost.any() else values

    return replace(array, pixels=pixels)


def without_offset(echoes: EchoFile) -> EchoFile:
    """An unsigned converter leaves a constant on all samples."""
    survey, array = Survey.of(echoes), echoes.array
    if abs(offset := survey.mean) <= _LARGEST_OFFSET * survey.rms:
        return echoes
    header = noted(echoes.header, f"the samples' mean of {offset:.3g} is taken for the converter's, and is taken out")
    return replace(echoes, array=replace(array, pixels=lambda *at: array.pixels(*at) - offset), header=header)
