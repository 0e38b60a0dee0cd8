"""How far a map of power may be from the truth."""

import math
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch.nn.functional import avg_pool2d

from torchsar.plotting import drawing
from torchsar.products.kinds import Map
from torchsar.products.view import ResultView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWN_PIXELS = 680  # on the longer side
_DRAWN_CHANNELS = 4


class Uncertainty(Map):
    """The half-width in dB of an interval that holds each pixel's true power 90% of the time."""

    has_tiff = True

    def figures(self, name: str, view: ResultView) -> "dict[str, Figure]":
        """Of the first channels, or of the first sub-aperture."""
        factor, labels = math.ceil(max(view.grid.shape) / _DRAWN_PIXELS), view.channel_labels[:_DRAWN_CHANNELS]
        strips = (view.rows_of(name, rows).detach().cpu() for rows in view.strips(64 * factor))
        layers = (each[..., 0, :, :] if view.is_composite else each for each in strips)
        parts = [
            avg_pool2d(each.reshape(-1, *each.shape[-2:])[: len(labels)], factor, ceil_mode=True) for each in layers
        ]
        maps = torch.cat(parts, -2).numpy()
        highest = math.ceil(np.quantile(np.nan_to_num(maps, nan=1.0), 0.99))
        figure, (row,) = drawing.new_figure(1, len(labels), view.grid.extent[1] / view.grid.extent[0], layout=None)
        figure.subplots_adjust(left=0.14 / len(labels), right=0.99, bottom=0.16, top=0.88)
        for axes, label, values in zip(row, labels, maps, strict=True):
            title = f"uncertainty{label}" + ", first sub-aperture" * view.is_composite
            picture = drawing.show(axes, values, view.grid, title, cmap="viridis", vmin=0, vmax=highest)
        figure.colorbar(picture, ax=row, label="half-width of the 90% interval (dB)", extend="max", aspect=25)
        return {name: drawing.name_axes(figure, view.header)}
