"""A table of points in the scene."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.products.kinds import Product, Rows
from torchsar.products.tiling import Mosaic, TileWindow
from torchsar.products.view import ResultView


@dataclass(frozen=True)
class PointTable(Product):
    """(points, columns), with x and y in the grid's metres first. It is written as NAME.csv under these `columns`.

    Each tile gives the points in the part that it keeps, and a point on a seam is listed once. It has no batch
    axes, so the channel goes in a column, and it rules out sub-apertures.

    >>> PointTable(("x_m", "y_m", "amplitude")).columns[2]
    'amplitude'
    """

    columns: tuple[str, ...] = ("x_m", "y_m")

    def checked(self, name: str, values: Tensor) -> Tensor:
        if values.numel() and values.shape[1:] != (len(self.columns),):
            raise InputError(
                f"extras[{name!r}] has shape {tuple(values.shape)}, but needs a row of {self.columns} for each point"
            )
        return values.reshape(-1, len(self.columns))

    def cropped(self, values: Tensor, tile: TileWindow) -> Tensor:
        seen_at, is_kept = self._image_positions(values, tile), values.new_ones(len(values), dtype=torch.bool)
        for axis, centres in enumerate((tile.grid.x[tile.columns], tile.grid.y[tile.rows])):
            # Half a pixel beyond the edge: two tiles may each place a point on the other's side of their seam.
            step, place = tile.grid.spacing[axis], seen_at[:, axis]
            is_kept &= (place >= float(centres[0]) - step) & (place <= float(centres[-1]) + step)
        return values[is_kept]

    def joined(self, pieces: Sequence[Tensor], mosaic: Mosaic) -> Tensor:
        from scipy.spatial import KDTree  # slow to import

        pieces = list(pieces)
        points, owners = torch.cat(pieces), [index for index, piece in enumerate(pieces) for _ in range(len(piece))]
        pairs = KDTree(points[:, :2].numpy(force=True) / mosaic.grid.spacing).query_pairs(0.5)
        repeats = {later for earlier, later in pairs if owners[earlier] != owners[later]}
        return points[[index for index in range(len(points)) if index not in repeats]]

    def batched(self, name: str, values: Tensor, count: int) -> Tensor:
        raise InputError(
            f"extras[{name!r}] is one table, which sub-apertures cannot share; leave out subapertures.width"
        )

    def tables(self, name: str, view: ResultView) -> dict[str, Rows]:
        values = view.extras[name]
        return {name: [dict(zip(self.columns, row, strict=True)) for row in values.tolist()]}

    def _image_positions(self, values: Tensor, tile: TileWindow) -> Tensor:
        return values[:, :2]
