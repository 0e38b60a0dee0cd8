"""The pixels of an image on the ground plane."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsar.core.errors import require_count
from torchsar.core.tensors import as_metres, as_pair, centered_range


@dataclass(frozen=True, init=False)
class Grid:
    """The pixels of an image: `shape` is (rows, columns); `spacing` and `center` are (x, y) in metres.

    Columns follow x and rows follow y, both ascending. Pixel `(rows // 2, columns // 2)` lies at `center`.

    >>> Grid(shape=(2, 3), spacing=0.5, center=(10, 0)).x.tolist()
    [9.5, 10.0, 10.5]
    """

    shape: tuple[int, int]
    spacing: tuple[float, float]
    center: tuple[float, float]

    def __init__(
        self, shape: int | Sequence[int], spacing: float | Sequence[float], center: Sequence[float] = (0.0, 0.0)
    ) -> None:
        counts = tuple(require_count("grid.shape", count) for count in as_pair("grid.shape", shape))
        object.__setattr__(self, "shape", counts)
        object.__setattr__(self, "spacing", as_metres("grid.spacing", spacing, positive=True))
        object.__setattr__(self, "center", as_metres("grid.center", center))

    @property
    def x(self) -> Tensor:
        """The position of each column."""
        return self.center[0] + self.spacing[0] * centered_range(self.shape[1])

    @property
    def y(self) -> Tensor:
        """The position of each row."""
        return self.center[1] + self.spacing[1] * centered_range(self.shape[0])

    @property
    def extent(self) -> tuple[float, float]:
        """Width and height in metres."""
        return self.shape[1] * self.spacing[0], self.shape[0] * self.spacing[1]


def ground_positions(grid: Grid) -> Tensor:
    """(pixels, 3), row by row."""
    return torch.cartesian_prod(grid.x.new_zeros(1), grid.y, grid.x).flip(1)
