"""Pairs of independent looks from the user's images, for the split-look loss."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, Literal

import numpy as np
import torch

from torchsar.core.errors import InputError
from torchsar.data import ComplexImage
from torchsar.data.bands import hamming_samples
from torchsar.data.header import why_no_phase
from torchsar.data.image_file import ImageFile
from torchsar.io.band_estimation.spectrum import estimate_bands
from torchsar.io.finding import find_files
from torchsar.io.reading import open_source
from torchsar.learning.datasets import Example, usable, varied_size
from torchsar.metrics.split_look import form_look, halves, white_spectrum
from torchsar.simulation.random_radars import random_window
from torchsar.simulation.terrain import fractal, log_uniform

_PATCH = 256  # pixels on each side, at most
_PATCHES_PER_IMAGE = 12  # along each axis, at most
_SMALLEST = 16  # resolution cells
_MOST_ZEROS = 0.1  # a patch with more lies off the swath
_MARGIN = 4  # pixels that are cut off each look, so that it is not periodic
_TARGET_PEDESTAL = 0.8  # a light window leaves more independent pixels to learn from


class LookPairs:
    """Patches of the images, without their band and window. Each example joins some and forms two looks of them.

    One patch in five is held out, or one in twenty if there are hundreds. The seams between patches are edges to learn
    from, and some examples get a shore with calm water.
    """

    loss: Literal["split_look"] = "split_look"

    def __init__(self, paths: Sequence[str], size: int, options: dict[str, Any], *, for_training: bool = True) -> None:
        self.size = size
        found = usable(find_files(paths), lambda file: list(self._patches(open_source(file, **options))))
        patches = [patch for _, each in found for patch in each]
        if not patches:
            raise InputError(f"no image has {_SMALLEST}×{_SMALLEST} resolution cells of data to learn from")
        period = 20 if len(patches) >= 200 else 5
        is_split = for_training and len(patches) >= period
        self.held_out = patches[period - 1 :: period] if is_split else patches
        self.training = [each for index, each in enumerate(patches, 1) if index % period] if is_split else patches

    def draw(self, seeds: Sequence[int], held_out: bool = False, numbers: Sequence[int] = ()) -> list[Example]:
        """Each example's `other_look` has the scene of its data, under independent speckle."""
        return [self._draw(np.random.default_rng(seed), self.held_out if held_out else self.training) for seed in seeds]

    def _draw(self, random: np.random.Generator, patches: Sequence[np.ndarray]) -> Example:
        size, count = self._size(random)
        side, axis = size + 2 * _MARGIN, -1 - int(random.integers(2))
        pixels_per_cell = random.uniform(1.05, 1.45) if random.random() < 0.8 else random.uniform(1.45, 2.2)
        cells = [min(side, round(side / pixels_per_cell * log_uniform(random, 0.9, 1.1))) for _ in range(2)]
        cells[axis] *= 2
        scenes = torch.from_numpy(self._scenes(random, patches, cells, count))
        first, second = halves(torch.fft.fftshift(torch.fft.fft2(scenes), (-2, -1)), axis)
        shape = [round(side * found / asked) for found, asked in zip(scenes.shape[-2:], cells, strict=True)]
        window = random_window(random)
        given = form_look(first, shape, [window, window if random.random() < 0.7 else random_window(random)])
        held = form_look(second, shape, [hamming_samples(_TARGET_PEDESTAL)] * 2)
        given, held = (
            ComplexImage(look.samples[..., _MARGIN:-_MARGIN, _MARGIN:-_MARGIN], 1.0, look.bands)
            for look in (given, held)
        )
        return Example(given, given.grid, None, held)

    def _size(self, random: np.random.Generator) -> tuple[int, int]:
        return varied_size(random, self.size)

    def _scenes(
        self, random: np.random.Generator, patches: Sequence[np.ndarray], cells: Sequence[int], count: int
    ) -> np.ndarray:
        return np.stack([mosaic(random, patches, cells) for _ in range(count)])

    def _patches(self, image: object) -> Iterator[np.ndarray]:
        """Of each channel."""
        for part, has_own_bands in parts_of(image):
            for pixels in part.samples.reshape(-1, *part.samples.shape[-2:]):
                if has_data(pixels):
                    bands = estimate_bands(pixels.numpy()) if has_own_bands else part.bands
                    yield from reflectivity(ComplexImage(pixels, 1.0, bands))


def has_data(pixels: torch.Tensor) -> bool:
    """Whether they lie on the swath."""
    return bool((pixels == 0).float().mean() <= _MOST_ZEROS)


def reflectivity(image: ComplexImage) -> Iterator[np.ndarray]:
    """With one pixel per cell and a unit median; nothing if it has too few cells."""
    spectrum = torch.fft.ifftshift(white_spectrum(image), (-2, -1))
    if min(spectrum.shape[-2:]) >= _SMALLEST:
        patch = torch.fft.ifft2(spectrum)[..., 1:-1, 1:-1]  # its rim mixes with the opposite one
        yield (patch / patch.abs().median()).numpy()


def parts_of(image: object) -> Iterator[tuple[ComplexImage, bool]]:
    """Evenly spread windows, each with whether its channels may differ in their bands."""
    if not isinstance(image, ImageFile):
        raise InputError("the split-look loss needs formed images; for phase history use train.loss=hidden")
    if reason := why_no_phase(image.header):
        raise InputError(f"the split-look loss divides the band, but {reason}")
    starts = [
        np.linspace(0, max(0, count - _PATCH), min(math.ceil(count / _PATCH), _PATCHES_PER_IMAGE)).astype(int).tolist()
        for count in image.shape[-2:]
    ]
    # A stack of chips need not share one band.
    has_own_bands = len(image.shape) == 3 and image.header.provenance.has_estimated_band
    for top, left in product(*starts):
        yield image.cut(slice(top, top + _PATCH), slice(left, left + _PATCH)).load(), has_own_bands


def mosaic(random: np.random.Generator, patches: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """Rows of patches at random levels, each turned, mirrored and cut at random."""
    scene, spread, top = np.zeros(shape, np.complex64), log_uniform(random, 0.5, 6), 0
    while top < shape[0]:
        left, height = 0, shape[0]
        while left < shape[1]:
            patch = patches[int(random.integers(len(patches)))]
            patch = (patch.T if random.random() < 0.5 else patch)[:: random.choice([-1, 1]), :: random.choice([-1, 1])]
            rows = min(len(patch) - int(random.integers(4)), shape[0] - top)
            columns = min(patch.shape[1], shape[1] - left)
            row, column = random.integers(np.subtract(patch.shape, (rows, columns)) + 1)
            gain = 10 ** (random.normal(0, spread) / 20)
            scene[top : top + rows, left : left + columns] = gain * patch[row : row + rows, column : column + columns]
            left, height = left + columns, min(height, rows)
        top += height
    if random.random() < 0.15:
        water = fractal(random, shape, random.uniform(2, 3)) > random.uniform(-0.5, 1.2)
        calm = random.standard_normal((int(water.sum()), 2)) @ [1, 1j]
        faint = scene[water] * (random.random() < 0.4)  # what shows in a shadow: the ground's own glints, dimmed
        scene[water] = (calm + 0.5 * faint) * 10 ** (-random.uniform(5, 28) / 20)
    return scene
