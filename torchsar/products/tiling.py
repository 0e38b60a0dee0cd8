"""What a product is told of the tiles that it is cut to and joined from."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchsar.geometry import Geometry, Grid


class TileWindow(NamedTuple):
    """A tile keeps these `rows` and `columns` of its own `grid`. `geometry` is that of its phase history, if any."""

    rows: slice
    columns: slice
    grid: Grid
    geometry: Geometry | None


class Mosaic(NamedTuple):
    """The whole scene's `grid`. `allocate(shape, like)` gives room for a large product, on disk if the tiles are."""

    grid: Grid
    allocate: Callable[[tuple[int, ...], Tensor], Tensor]
