"""Bands as vendors state them: often a width and a window's name, and no centre."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchsar.data.bands import Band, hamming_samples, kaiser_samples, taylor_samples
from torchsar.data.image_file import ImageFile, Unknown

Window = str | tuple[float, ...]


def named_window(name: str | None, parameter: float | None = None) -> Window | None:
    """The window that a vendor calls so; None if the name and its parameter do not spell it out."""
    name = (name or "").strip().upper()
    if name in ("NONE", "UNIFORM", "RECTANGULAR"):
        return "none"
    if name in ("HAMMING", "HANN", "HANNING"):
        return hamming_samples((parameter or 0.54) if name == "HAMMING" else 0.5)
    if name == "KAISER" and parameter is not None:
        return kaiser_samples(parameter)
    taylor = re.fullmatch(r"TAYLOR_(\d+)_(\d+)", name)  # ICEYE's: the sidelobes in dB, then n̄
    return taylor_samples(int(taylor[2]), float(taylor[1])) if taylor else None


def with_stated_bands(
    image: ImageFile,
    widths: tuple[float | None, float | None],
    windows: tuple[Window | None, Window | None] = (None, None),
    doubt: Unknown = Unknown.NOTHING,
) -> ImageFile:
    """What is stated along x and y. The centres, and whatever is None, are left to be estimated."""
    bands, unknown = [], []
    for width, window in zip(widths, windows, strict=True):
        if width is None or not (math.isfinite(width) and width > 0):
            bands.append(Band())
            unknown.append(Unknown.ALL)
        else:
            bands.append(Band(min(width, 1.0), window=window or "none"))
            unknown.append(Unknown.CENTER | doubt | (Unknown.NOTHING if window else Unknown.WINDOW))
    return replace(image, bands=(bands[0], bands[1]), unknown=(unknown[0], unknown[1]))


def seconds_after(start: str, moments: Sequence[Any]) -> np.ndarray:
    """Of times in ISO 8601, all in UTC."""
    texts = [each.decode() if isinstance(each, bytes) else each for each in (start, *moments)]
    stamps = np.array([each.strip("\0 Z") for each in texts], "datetime64[ns]")
    return (stamps[1:] - stamps[0]) / np.timedelta64(1, "s")


def times(*factors: float | None) -> float | None:
    """Their product, if all are known."""
    known = [float(each) for each in factors if each is not None]
    return math.prod(known) if len(known) == len(factors) else None
