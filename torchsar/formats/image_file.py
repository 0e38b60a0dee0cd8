"""A formed image that stays on disk until a part of it is asked for."""

import logging
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from enum import Flag, auto
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsar.bands import Band, shifted_bands
from torchsar.data import ComplexImage, Data, PhaseHistory
from torchsar.errors import InputError
from torchsar.formats.pulse_file import PulseFile
from torchsar.geometry import Grid, as_tensor
from torchsar.memory import require_memory

MOST_PIXELS = 2**36
"""Per file. The largest products have a few thousand million."""
AMPLITUDE_ONLY = "it holds amplitudes only; enhancement needs complex pixels, whose phase says how the image was formed"
NO_SPACING = {"units": "pixels; set input.spacing for metres"}


class Unknown(Flag):
    """What a file's metadata leave open of a band."""

    NOTHING = 0
    CENTER = auto()
    WINDOW = auto()
    IN_DOUBT = auto()
    """The width is stated, but some real files do not keep to it."""
    WIDTH = auto()
    ALL = CENTER | WINDOW | WIDTH


@dataclass(frozen=True)
class ImageFile:
    """`pixels(rows, columns)` reads slices of an image of `shape`, which has any channels first.

    A missing pixel reads as NaN. `bands` is None, or has parts that are `unknown`, until they have been estimated.
    """

    shape: tuple[int, ...]
    pixels: Callable[[slice, slice], np.ndarray | Tensor]
    metadata: Mapping[str, Any]
    spacing: tuple[float, float] = (1.0, 1.0)
    bands: tuple[Band, Band] | None = None
    unknown: tuple[Unknown, Unknown] = (Unknown.NOTHING, Unknown.NOTHING)

    def __post_init__(self) -> None:
        if len(self.shape) not in (2, 3) or not 0 < math.prod(self.shape) <= MOST_PIXELS or min(self.shape) < 1:
            raise InputError(f"an image of shape {self.shape} is not one of 1 to 2³⁶ pixels in 2 or 3 dimensions")

    @classmethod
    def of(cls, image: ComplexImage) -> "ImageFile":
        """An image that is in memory already."""
        samples = image.samples
        if image.mask is not None:
            samples = torch.where(image.mask.to(samples.device), samples, torch.nan)
        return cls(
            tuple(samples.shape), lambda *window: samples[..., *window], image.metadata, image.spacing, image.bands
        )

    @property
    def grid(self) -> Grid:
        """The image's own pixels, with its middle at the origin."""
        return Grid(self.shape[-2:], self.spacing)

    def cut(self, rows: slice, columns: slice) -> "ImageFile":
        """The part within two slices that lie inside the image."""
        down, across = range(self.shape[-2])[rows], range(self.shape[-1])[columns]

        def pixels(rows: slice, columns: slice) -> np.ndarray | Tensor:
            return self.pixels(*(slice(part.start, part.stop) for part in (down[rows], across[columns])))

        right, below = (
            part.start + len(part) // 2 - n // 2 for part, n in zip((across, down), self.shape[::-1], strict=False)
        )
        bands = self.bands and shifted_bands(self.bands, right, below)
        metadata = dict(self.metadata)
        if "first pixel" in metadata:
            metadata["first pixel"] = metadata["first pixel"][0] + down.start, metadata["first pixel"][1] + across.start
        return replace(
            self, shape=(*self.shape[:-2], len(down), len(across)), pixels=pixels, metadata=metadata, bands=bands
        )

    def middle(self, side: int) -> "ImageFile":
        """The middle of the image, with at most this many pixels on each side."""
        return self.cut(*(slice(max(0, n // 2 - side // 2), n // 2 + side // 2) for n in self.shape[-2:]))

    def load(self) -> ComplexImage:
        """All of it."""
        assert self.bands is not None
        what = "an image of {}×{} pixels".format(*self.shape[-2:])
        require_memory(24 * math.prod(self.shape), what, "choose a window with input.rows and input.columns")
        return with_mask(as_tensor("samples", self.whole()), self.spacing, self.bands, self.metadata)

    def whole(self) -> np.ndarray | Tensor:
        """All its pixels."""
        return self.pixels(*(slice(0, count) for count in self.shape[-2:]))


Source = PhaseHistory | PulseFile | ImageFile


def with_mask(
    pixels: Tensor, spacing: tuple[float, float], bands: tuple[Band, Band], metadata: Mapping[str, Any] | None = None
) -> ComplexImage:
    """An image whose pixels are missing where they are NaN."""
    missing = pixels.isnan()
    return ComplexImage(pixels, spacing, bands, metadata, ~missing if missing.any() else None)


def noted(metadata: Mapping[str, Any], *notes: str, key: str = "notes") -> dict[str, Any]:
    """The metadata, with more of what the reader decided; or under `warnings`, of what the user must check."""
    return dict(metadata) | ({key: [*metadata.get(key, ()), *notes]} if notes else {})


def as_source(data: Data | Source) -> Source:
    """Data in the form that methods take, in which an image need not be in memory."""
    if not isinstance(data, PhaseHistory | ComplexImage | ImageFile | PulseFile):
        raise InputError(f"data must come from ts.read, ts.PhaseHistory or ts.ComplexImage; got {type(data).__name__}")
    return ImageFile.of(data) if isinstance(data, ComplexImage) else data


def as_complex(array: np.ndarray) -> np.ndarray:
    """Complex values from a complex array, from records of two fields, or from a last axis of I and Q."""
    if array.dtype.kind == "c":
        return array
    if array.dtype.names and len(array.dtype.names) == 2:
        real, imaginary = (array[name] for name in sorted(array.dtype.names, key=lambda name: name.lower()[:2] == "im"))
    elif array.dtype.kind in "iuf" and array.ndim >= 3 and array.shape[-1] == 2:
        real, imaginary = array[..., 0], array[..., 1]
    else:
        raise InputError(AMPLITUDE_ONLY if array.dtype.kind in "iufb" else "it holds no numbers")
    result = np.empty(real.shape, np.complex128 if real.dtype.itemsize > 4 else np.complex64)
    result.real, result.imag = real, imaginary
    return result


def read_window(path: Any, offset: int, dtype: np.dtype, shape: tuple[int, ...], window: tuple[Any, ...]) -> np.ndarray:
    """A copy of part of a C-ordered array in a file. The mapping ends with the call, so its pages do not pile up."""
    return np.array(np.memmap(path, dtype, "r", offset, shape)[window])


def require_bytes(needed: int, found: int, what: str) -> None:
    """Raise if a header claims more than the file holds."""
    if found < needed:
        raise InputError(f"truncated: {what} need {needed} bytes but {max(found, 0)} are there")


@contextmanager
def quiet() -> Iterator[None]:
    """Real files break small rules of their standards, and the libraries warn of or log each."""
    level = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(level)
