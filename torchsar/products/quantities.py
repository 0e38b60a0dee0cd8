"""Maps of a physical quantity, which have a figure with a colour bar, and a TIFF."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchsar.plotting import drawing
from torchsar.products.kinds import Map
from torchsar.products.view import ResultView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWN_PIXELS = 680  # on the longer side
_DRAWN_MAPS = 4


@dataclass(frozen=True, kw_only=True)
class Quantity(Map):
    """It is drawn as NAME.png from `low` to `high`, or else to nearly its highest value, in a matplotlib colour map.

    >>> Quantity(label="entropy", high=1).has_tiff
    True
    """

    label: str = ""
    low: float = 0.0
    high: float | None = None
    colours: str = "viridis"
    may_be_averaged: bool = True
    """To draw it smaller. A phase or a class may not."""
    has_tiff = True

    def figures(self, name: str, view: ResultView) -> "dict[str, Figure]":
        """Of the first maps, or of the first sub-aperture."""
        factor = math.ceil(max(view.grid.shape) / _DRAWN_PIXELS)
        strips = (view.rows_of(name, rows).detach().cpu() for rows in view.strips(64 * factor))
        layers = (each[..., 0, :, :] if view.is_composite else each for each in strips)
        maps = torch.cat([self._reduced(each.reshape(-1, *each.shape[-2:]), factor) for each in layers], -2).numpy()
        whole = view.extras[name]
        names = self.layer_names(view, len(whole)) if whole.ndim > 2 + view.is_composite else []
        labels = [f", {each}" for each in names] or [""]
        style, key = self._style(maps, view)
        figure, (row,) = drawing.new_figure(1, len(maps), view.grid.extent[1] / view.grid.extent[0], layout=None)
        figure.subplots_adjust(left=0.14 / len(maps), right=0.99, bottom=0.16, top=0.88)
        for axes, label, values in zip(row, labels, maps, strict=False):
            title = f"{name}{label}" + ", first sub-aperture" * view.is_composite
            picture = drawing.show(axes, values, view.grid, title, **style)
            if np.isnan(values).any():  # or they would pass for white
                axes.patch.set(hatch="xxx", edgecolor="gray")
        figure.colorbar(picture, ax=row, label=self.label, aspect=25, **key)
        return {name: drawing.name_axes(figure, view.header)}

    def _style(self, maps: np.ndarray, view: ResultView) -> tuple[dict[str, Any], dict[str, Any]]:
        """The keywords of the picture, and of its colour bar."""
        high = self.high or max(1, math.ceil(np.quantile(np.nan_to_num(maps, nan=1.0), 0.99)))
        return {"cmap": self.colours, "vmin": self.low, "vmax": high}, {"extend": "neither" if self.high else "max"}

    def _reduced(self, maps: Tensor, factor: int) -> Tensor:
        maps = maps[:_DRAWN_MAPS]
        return avg_pool2d(maps, factor, ceil_mode=True) if self.may_be_averaged else maps[:, ::factor, ::factor]


class _Uncertainty(Quantity):
    def calibrated(self, values: Tensor, gains: Tensor, intensity_factor: Tensor, signal_share: Tensor) -> Tensor:
        """The same error is a larger share of what is left without the noise."""
        return 10 * (1 + (10 ** (values / 10) - 1) / torch.where(signal_share > 0, signal_share, 1)).log10()


UNCERTAINTY = _Uncertainty(label="half-width of the 90% interval (dB)")
