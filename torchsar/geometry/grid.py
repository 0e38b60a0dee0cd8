"""The pixels of an image on the ground plane, or the voxels of a volume."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsar.core.errors import InputError, require_count
from torchsar.core.tensors import as_float64, as_list, as_metres, as_pair, centered_range


@dataclass(frozen=True, init=False)
class Grid:
    """The pixels of an image: `shape` is (rows, columns); `spacing` and `center` are (x, y) in metres.

    Columns follow x and rows follow y, both ascending. Pixel `(rows // 2, columns // 2)` lies at `center`. With a
    `shape` of (layers, rows, columns) it is a volume, whose layers follow z; the others are then (x, y, z).

    >>> Grid(shape=(2, 3), spacing=0.5, center=(10, 0)).x.tolist()
    [9.5, 10.0, 10.5]
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    center: tuple[float, ...]

    def __init__(
        self, shape: int | Sequence[int], spacing: float | Sequence[float], center: Sequence[float] = (0.0, 0.0)
    ) -> None:
        steps: tuple[float, ...]
        middle: tuple[float, ...]
        if len(counts := as_list(shape)) == 3:
            steps, middle = _voxel_sides(spacing), _place(center)
        elif len(counts) > 3:
            raise InputError(f"grid.shape is [rows,columns] or [layers,rows,columns], got {shape!r}")
        else:
            counts = list(as_pair("grid.shape", shape))
            steps, middle = as_metres("grid.spacing", spacing, positive=True), as_metres("grid.center", center)
        object.__setattr__(self, "shape", tuple(require_count("grid.shape", count) for count in counts))
        object.__setattr__(self, "spacing", steps)
        object.__setattr__(self, "center", middle)

    @property
    def is_volume(self) -> bool:
        """Whether it has layers."""
        return len(self.shape) == 3

    @property
    def x(self) -> Tensor:
        """The position of each column."""
        return self.center[0] + self.spacing[0] * centered_range(self.shape[-1])

    @property
    def y(self) -> Tensor:
        """The position of each row."""
        return self.center[1] + self.spacing[1] * centered_range(self.shape[-2])

    @property
    def z(self) -> Tensor:
        """The height of each layer; of an image, one zero."""
        return self.center[2] + self.spacing[2] * centered_range(self.shape[0]) if self.is_volume else centered_range(1)

    @property
    def extent(self) -> tuple[float, ...]:
        """Metres along x and y, and along z for a volume."""
        return tuple(count * step for count, step in zip(self.shape[::-1], self.spacing, strict=True))


def face_of(grid: Grid, across: int = 0, up: int = 1) -> Grid:
    """The image that these two axes span, with 0 for x; by default, the ground under a volume."""
    shape, spacing, center = ([each[across], each[up]] for each in (grid.shape[::-1], grid.spacing, grid.center))
    return Grid([int(count) for count in shape[::-1]], spacing, center)


def in_words(grid: Grid) -> str:
    """Such as `64×64 pixels`."""
    return "×".join(map(str, grid.shape)) + (" voxels" if grid.is_volume else " pixels")


def positions_of(grid: Grid) -> Tensor:
    """(pixels, 3), in the order of a flattened image or volume."""
    return torch.cartesian_prod(grid.z, grid.y, grid.x).flip(1)


def _voxel_sides(spacing: Any) -> tuple[float, ...]:
    steps = as_float64("grid.spacing", as_list(spacing)).tolist()
    if len(steps) not in (1, 3) or min(steps) <= 0:
        raise InputError(f"a volume's grid.spacing is one positive value or [x,y,z], in metres; got {spacing!r}")
    return tuple(steps * (3 // len(steps)))


def _place(center: Any) -> tuple[float, ...]:
    place = as_float64("grid.center", as_list(center)).tolist()
    if len(place) not in (2, 3):
        raise InputError(f"a volume's grid.center is [x,y,z], in metres; got {center!r}")
    return (*place, 0.0)[:3]
