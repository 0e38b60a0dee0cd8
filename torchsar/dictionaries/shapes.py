"""Atoms that are flat inside an outline: spikes, squares and lines, and steps."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torchsar.dictionaries.base import Atoms, Shape
from torchsar.errors import InputError, require_count
from torchsar.parameters import Scalar

_SQUARES = tuple(range(2, 17))
_LINES = (3, 5, 9)


class Spikes(Atoms):
    """One atom per pixel.

    >>> Spikes().on((1, 2))(torch.tensor([1.0, 2.0]))
    tensor([[1., 2.]])
    """

    name = "points"

    def norms(self, shape: Shape) -> Tensor:
        return torch.ones(shape, dtype=torch.float64, device="cpu").flatten()

    def synthesize(self, coefficients: Tensor, shape: Shape) -> Tensor:
        return coefficients.unflatten(-1, shape)

    def analyze(self, images: Tensor) -> Tensor:
        return images.flatten(-2)


class Regions(Atoms):
    """The inverse of the two-dimensional difference: a step up at each pixel. A rectangle takes four atoms.

    >>> Regions().on((1, 4))(torch.tensor([2.0, 0, 0, -1]))
    tensor([[1., 1., 1., 0.]])
    """

    name = "regions"

    def norms(self, shape: Shape) -> Tensor:
        return self.analyze(torch.ones(shape, dtype=torch.float64, device="cpu")).sqrt()

    def synthesize(self, coefficients: Tensor, shape: Shape) -> Tensor:
        return coefficients.unflatten(-1, shape).cumsum(-1).cumsum(-2)

    def analyze(self, images: Tensor) -> Tensor:
        return images.flip(-2, -1).cumsum(-1).cumsum(-2).flip(-2, -1).flatten(-2)


class Shapes(Atoms):
    """Squares with the sides in `squares`, and horizontal and vertical lines with the lengths in `lines`.

    Each is centred on every pixel, and cut off at the border. By default the sides are 2 to 16 and the lengths 3, 5
    and 9, as far as they fit.

    >>> Shapes(squares=[2, 3], lines=[]).on((8, 8)).input_shape
    (128,)
    """

    name = "shapes"

    def __init__(
        self, squares: Sequence[int] | None = None, lines: Sequence[int] | None = None, weight: Scalar = 1.0
    ) -> None:
        super().__init__(weight)
        self.squares = None if squares is None else [require_count("a square's side", side) for side in squares]
        self.lines = None if lines is None else [require_count("a line's length", length) for length in lines]

    def norms(self, shape: Shape) -> Tensor:
        return self.analyze(torch.ones(1, *shape, dtype=torch.float64, device="cpu"))[0].round().sqrt()

    def synthesize(self, coefficients: Tensor, shape: Shape) -> Tensor:
        spectra, size = _box_spectra(self._boxes(shape), shape, coefficients.device, coefficients.dtype)
        total = (torch.fft.rfft2(coefficients.unflatten(-1, (-1, *shape)), size) * spectra).sum(-3)
        return torch.fft.irfft2(total, size)[..., : shape[0], : shape[1]]

    def analyze(self, images: Tensor) -> Tensor:
        shape = rows, columns = images.shape[-2], images.shape[-1]
        spectra, size = _box_spectra(self._boxes(shape), shape, images.device, images.dtype)
        return torch.fft.irfft2(torch.fft.rfft2(images[:, None], size) * spectra.conj(), size)[
            ..., :rows, :columns
        ].flatten(1)

    def _boxes(self, shape: Shape) -> tuple[Shape, ...]:
        squares = [n for n in _SQUARES if n <= min(shape)] if self.squares is None else self.squares
        lines = [n for n in _LINES if n <= min(shape)] if self.lines is None else self.lines
        for kind, sizes in (("square", squares), ("line", lines)):
            if max(sizes, default=0) > min(shape):
                raise InputError(
                    f"a {kind} of {max(sizes)} pixels is larger than the {shape[0]}×{shape[1]} image; "
                    f"use sizes up to {min(shape)}"
                )
        return (*((n, n) for n in squares), *((1, n) for n in lines), *((n, 1) for n in lines)) or ((1, 1),)


@lru_cache(maxsize=4)
def _box_spectra(
    boxes: tuple[Shape, ...], shape: Shape, device: torch.device, dtype: torch.dtype
) -> tuple[Tensor, Shape]:
    """One batched FFT serves all sizes; a summed-area table would need a pass for each, and cancels in float32."""
    rows, columns = (next_fast_len(n + max(map(max, boxes)) // 2, real=True) for n in shape)
    kernels = np.zeros((len(boxes), rows, columns))
    for kernel, (height, width) in zip(kernels, boxes, strict=True):
        kernel[np.ix_(np.arange(height) - height // 2, np.arange(width) - width // 2)] = 1
    with torch.inference_mode(False):
        return torch.fft.rfft2(torch.from_numpy(kernels).to(device, dtype)), (rows, columns)
