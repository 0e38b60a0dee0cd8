"""Maps, scalars and curves, and the contract that they share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.linalg import squared_magnitude
from torchsar.plotting import drawing
from torchsar.plotting.scale import Scale
from torchsar.products.tiling import Mosaic, TileWindow
from torchsar.products.view import ResultView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Rows = list[dict[str, Any]]


@dataclass(frozen=True, kw_only=True)
class Product:
    """The kind of an entry of `extras`. Its leading axes are those of the batch.

    With `reported`, its values are in `report.json` as well as in `result.npz`.

    >>> Scalar(reported=True).reported
    True
    """

    reported: bool = False
    is_map: ClassVar[bool] = False
    """Whether its last two axes are the grid's, so that tiles are put side by side."""
    has_tiff: ClassVar[bool] = False
    """Whether `export=tiff` writes this map as NAME.tiff."""

    def checked(self, name: str, values: Tensor) -> Tensor:
        """What a solve gave, if it is of this kind."""
        return values

    def restored(self, values: Tensor, restore: Callable[[Tensor], Tensor]) -> Tensor:
        """With the phase that the model took out of the image, if it shares that phase."""
        return values

    def calibrated(self, values: Tensor, gains: Tensor, intensity_factor: Tensor, signal_share: Tensor) -> Tensor:
        """Once the image has been multiplied by `gains`, and the power has kept `signal_share` of its intensity."""
        return values

    def blanked(self, values: Tensor, missing: Tensor) -> Tensor:
        """Marked where nothing was measured."""
        return values

    def cropped(self, values: Tensor, tile: TileWindow) -> Tensor:
        """What a tile contributes to the whole."""
        return values

    def joined(self, pieces: Sequence[Tensor], mosaic: Mosaic) -> Tensor:
        """The whole from each tile's contribution, for a kind that is no map: by default their median."""
        stacked = PerTile().joined(pieces, mosaic)
        if stacked.is_complex():
            return torch.complex(stacked.real.nanmedian(0).values, stacked.imag.nanmedian(0).values)
        return stacked.nanmedian(0).values

    def batched(self, name: str, values: Tensor, count: int) -> Tensor:
        """With an entry for each of `count` sub-apertures along the first axis."""
        if values.shape[:1] != (count,):
            raise InputError(
                f"extras[{name!r}] has shape {tuple(values.shape)} for a batch of {count} sub-apertures; give it the "
                "batch's axis first, or declare Needs(whole_aperture=True)"
            )
        return values

    def layer_names(self, view: ResultView, count: int) -> list[str]:
        """Those of the `count` bands of its TIFF."""
        return view.channel_names[:count]

    def doubts(self, name: str, view: ResultView) -> list[str]:
        """What the user must be warned of, given the whole result."""
        return []

    def panel(self, values: Tensor) -> drawing.Panel | None:
        """A titled power map to show beside the result's own."""
        return None

    def preview(self, view: ResultView, scale: Scale) -> "Figure | None":
        """A figure that takes the place of the usual `preview.png`."""
        return None

    def figures(self, name: str, view: ResultView) -> "dict[str, Figure]":
        """Figures to write as PNG, by file name."""
        return {}

    def tables(self, name: str, view: ResultView) -> dict[str, Rows]:
        """Rows to write as CSV, by file name."""
        return {}


@dataclass(frozen=True)
class Map(Product):
    """A value for each pixel of the grid. With a `title`, it is a power, and the preview shows it in dB.

    >>> Map().blanked(torch.ones(1, 2), missing=torch.tensor([[False, True]]))
    tensor([[1., nan]])
    """

    title: str | None = None
    is_map = True

    def blanked(self, values: Tensor, missing: Tensor) -> Tensor:
        """NaN where nothing was measured. A map that is not per channel lacks what any channel lacks."""
        in_any_channel = missing.reshape(-1, *missing.shape[-2:]).any(0)
        return torch.where(missing if values.shape == missing.shape else in_any_channel, torch.nan, values)

    def calibrated(self, values: Tensor, gains: Tensor, intensity_factor: Tensor, signal_share: Tensor) -> Tensor:
        return values if self.title is None else values * (gains if values.is_complex() else gains.square())

    def cropped(self, values: Tensor, tile: TileWindow) -> Tensor:
        return values[..., tile.rows, tile.columns]

    def panel(self, values: Tensor) -> drawing.Panel | None:
        return (
            None if self.title is None else (self.title, squared_magnitude(values) if values.is_complex() else values)
        )


class ImagePart(Map):
    """A complex map that shares the image's phase, such as one dictionary's part of it.

    >>> ImagePart().restored(torch.ones(1, 1), lambda image: 1j * image)
    tensor([[0.+1.j]])
    """

    def restored(self, values: Tensor, restore: Callable[[Tensor], Tensor]) -> Tensor:
        return restore(values)

    def calibrated(self, values: Tensor, gains: Tensor, intensity_factor: Tensor, signal_share: Tensor) -> Tensor:
        return values * gains


class Scalar(Product):
    """One number for each problem, such as a noise power. Tiles give their median, and never their sum.

    >>> Scalar().batched("noise", torch.tensor(2.0), 3)
    tensor([2., 2., 2.])
    """

    def batched(self, name: str, values: Tensor, count: int) -> Tensor:
        return super().batched(name, values.expand(count) if values.ndim == 0 else values, count)


@dataclass(frozen=True)
class Curve(Product):
    """Values along a last axis. Tiles give their median at each point. With a `label`, it is plotted as NAME.png.

    >>> Curve("gain (dB)").label
    'gain (dB)'
    """

    label: str | None = None

    def figures(self, name: str, view: ResultView) -> "dict[str, Figure]":
        if self.label is None:
            return {}
        figure, ((axes,),) = drawing.new_figure(1, 1, 0.7)
        values = view.extras[name]
        axes.plot(values.reshape(-1, values.shape[-1]).numpy(force=True).T)
        axes.set_ylabel(self.label, parse_math=False)
        return {name: figure}


class PerTile(Product):
    """What has a meaning within one solve only, such as coefficients. Tiles are stacked along a new first axis.

    A tile that has fewer entries than another ends in NaN, or in zeros if they are integers.

    >>> PerTile().is_map
    False
    """

    def joined(self, pieces: Sequence[Tensor], mosaic: Mosaic) -> Tensor:
        shapes, first = [piece.shape for piece in pieces], pieces[0]
        whole = mosaic.allocate((len(pieces), *map(max, zip(*shapes, strict=True))), first)
        for index, piece in enumerate(pieces):
            if piece.shape != whole.shape[1:]:
                whole[index] = math.nan if piece.is_floating_point() or piece.is_complex() else 0
            whole[index][tuple(map(slice, piece.shape))] = piece
        return whole
