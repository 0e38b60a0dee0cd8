"""Pictures of images, in dB and in metres. Nothing here touches pyplot's global state."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsar.geometry import Grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

DYNAMIC_RANGE = 50.0
_PANEL_INCHES = 5.2
_DOTS_PER_INCH = 130
_PANEL_PIXELS = 600

Panel = tuple[str, Tensor]
"""A title and a power map."""


def new_figure(rows: int, columns: int, aspect: float = 1.0, inches: float = _PANEL_INCHES) -> tuple["Figure", Any]:
    """A figure and its (rows, columns) array of axes; `aspect` is a panel's height over its width."""
    from matplotlib.figure import Figure  # slow to import

    height = inches * min(max(aspect, 0.3), 1.5)
    figure = Figure((inches * columns + 1, (height + 0.3) * rows), dpi=_DOTS_PER_INCH, layout="compressed")
    return figure, figure.subplots(rows, columns, squeeze=False)


def show(axes: "Axes", picture: np.ndarray, grid: Grid, title: str, **style: Any) -> "AxesImage":
    """Draw an array over the extent of `grid`, with y upwards."""
    (dx, dy), x, y = grid.spacing, grid.x.tolist(), grid.y.tolist()
    axes.set_title(title, parse_math=False)  # a title may come from a file
    axes.set(xlabel="x (m)", ylabel="y (m)")
    return axes.imshow(picture, origin="lower", extent=(x[0] - dx / 2, x[-1] + dx / 2, y[0] - dy / 2, y[-1] + dy / 2), **style)


def decibels(power: Tensor, peak: float, dynamic_range: float) -> np.ndarray:
    """Power in dB below `peak`. A large map is reduced by its maxima, since averaging would lose lone points."""
    power = power.detach().cpu()
    factor = max(1, round(max(power.shape) / _PANEL_PIXELS))
    power = torch.nn.functional.max_pool2d(power[None], factor, ceil_mode=True)[0].double()
    return (10 * (power / (peak or 1.0)).log10()).clamp(-dynamic_range, 0).numpy()


def show_power(axes: "Axes", panel: Panel, grid: Grid, peak: float, dynamic_range: float = DYNAMIC_RANGE) -> "AxesImage":
    """Draw a power map in dB below `peak`."""
    title, power = panel
    return show(axes, decibels(power, peak, dynamic_range), grid, title, cmap="gray", vmin=-dynamic_range, vmax=0)


def power_sheet(
    rows: Sequence[Sequence[Panel]], grid: Grid, dynamic_range: float = DYNAMIC_RANGE, inches: float = _PANEL_INCHES
) -> "Figure":
    """Rows of power maps on one scale, in dB below the peak of the first column."""
    figure, axes = new_figure(len(rows), max(map(len, rows)), grid.extent[1] / grid.extent[0], inches)
    peak = max(float(row[0][1].detach().max()) for row in rows)
    for row_axes, row in zip(axes, rows, strict=True):
        for each, panel in zip(row_axes, row, strict=False):
            picture = show_power(each, panel, grid, peak, dynamic_range)
        for unused in row_axes[len(row) :]:
            unused.set_axis_off()
    figure.colorbar(picture, ax=axes, label="dB", aspect=20 * len(rows))
    return figure
