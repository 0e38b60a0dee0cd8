"""Atoms that are flat inside an outline: spikes, squares and lines, and steps."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsar.core.errors import InputError, require_count
from torchsar.core.parameters import Scalar
from torchsar.dictionaries.base import Atoms, Shape
from torchsar.kernels import boxes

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
        def inside(count: int, side: int) -> Tensor:
            first = torch.arange(count, dtype=torch.float64, device="cpu") - side // 2
            return ((first + side).clamp(max=count) - first.clamp(min=0)).sqrt()

        return torch.cat([torch.outer(*map(inside, shape, box)).flatten() for box in self._boxes(shape)])

    def synthesize(self, coefficients: Tensor, shape: Shape) -> Tensor:
        return boxes.paint(self._boxes(shape), shape, coefficients)

    def analyze(self, images: Tensor) -> Tensor:
        return boxes.sums(self._boxes((images.shape[-2], images.shape[-1])), images)

    def synthesize_scaled(self, coefficients: Tensor, scales: Tensor, shape: Shape) -> Tensor:
        return boxes.paint(self._boxes(shape), shape, coefficients, scales)

    def analyze_into(self, images: Tensor, scales: Tensor, target: Tensor) -> None:
        boxes.put_sums(self._boxes((images.shape[-2], images.shape[-1])), images, scales, target)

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
