"""A formed image that stays on disk until a part of it is asked for."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Flag, auto
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.memory import require_memory
from torchsar.core.tensors import as_tensor
from torchsar.data.bands import Band, shifted_bands
from torchsar.data.header import Header, common_header, describe
from torchsar.data.image import ComplexImage
from torchsar.geometry.grid import Grid

MOST_PIXELS = 2**36
"""Per file. The largest products have a few thousand million."""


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
    header: Header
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
            tuple(samples.shape), lambda *window: samples[..., *window], image.header, image.spacing, image.bands
        )

    @property
    def metadata(self) -> dict[str, Any]:
        """The header in words."""
        return describe(self.header, self.shape)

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
        top, left = self.header.first_pixel
        header = replace(self.header, first_pixel=(top + down.start, left + across.start))
        return replace(
            self, shape=(*self.shape[:-2], len(down), len(across)), pixels=pixels, header=header, bands=bands
        )

    def with_spacing(self, spacing: tuple[float, float] | None) -> "ImageFile":
        """With these metres along x and y, if they are known."""
        if spacing is None:
            return self
        return replace(
            self, spacing=(float(spacing[0]), float(spacing[1])), header=replace(self.header, has_spacing=True)
        )

    def middle(self, side: int) -> "ImageFile":
        """The middle of the image, with at most this many pixels on each side."""
        return self.cut(*(slice(max(0, n // 2 - side // 2), n // 2 + side // 2) for n in self.shape[-2:]))

    def load(self) -> ComplexImage:
        """All of it."""
        assert self.bands is not None
        what = "an image of {}×{} pixels".format(*self.shape[-2:])
        require_memory(24 * math.prod(self.shape), what, "choose a window with input.rows and input.columns")
        return with_mask(as_tensor("samples", self.whole()), self.spacing, self.bands, self.header)

    def whole(self) -> np.ndarray | Tensor:
        """All its pixels."""
        return self.pixels(*(slice(0, count) for count in self.shape[-2:]))


def stack_images(images: Sequence[ImageFile], names: Sequence[str]) -> ImageFile:
    """Images of one size as the channels of one, with a name for each channel."""

    def pixels(rows: slice, columns: slice) -> np.ndarray:
        parts = [np.asarray(image.pixels(rows, columns)) for image in images]
        return np.concatenate([part.reshape(-1, *part.shape[-2:]) for part in parts])

    if len(set(names)) < len(names):
        names = [f"{name} {index}" for index, name in enumerate(names)]
    header = replace(common_header([image.header for image in images]), channels=tuple(names))
    calibration = tuple(each for image in images for each in image.header.calibration)
    header = replace(header, calibration=calibration if len(calibration) == len(names) else ())
    return replace(images[0], shape=(len(names), *images[0].shape[-2:]), pixels=pixels, header=header)


def with_mask(
    pixels: Tensor, spacing: tuple[float, float], bands: tuple[Band, Band], header: Header | None = None
) -> ComplexImage:
    """An image whose pixels are missing where they are NaN."""
    missing = pixels.isnan()
    return ComplexImage(pixels, spacing, bands, mask=~missing if missing.any() else None, header=header)
