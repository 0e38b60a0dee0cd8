"""Pictures of images, in dB and in metres. Nothing here touches pyplot's global state."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from torch import Tensor

from torchsar.data import Header
from torchsar.data.header import rows_run_south
from torchsar.geometry import Grid
from torchsar.geometry.grid import face_of
from torchsar.plotting.scale import Reduced, Scale, reduced

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

_PANEL_INCHES = 5.6
_DOTS_PER_INCH = 140
_FRAME_INCHES = 0.7  # what labels take from a panel
_MOST_TICKS = 5  # on a map; ticks take most of the time that a small one is drawn in
_X_LABEL = "x (m)"

Panel = tuple[str, Tensor]
"""A title and a power map."""


def new_figure(
    rows: int,
    columns: int,
    aspect: float = 1.0,
    inches: float = _PANEL_INCHES,
    layout: Literal["compressed"] | None = "compressed",
) -> tuple["Figure", Any]:
    """A figure and its (rows, columns) array of axes; `aspect` is a panel's height over its width.

    With no `layout` it is drawn in half the time.
    """
    from matplotlib.figure import Figure  # slow to import

    height = inches * min(max(aspect, 0.3), 1.5)
    figure = Figure((inches * columns + 1, (height + 0.3) * rows), dpi=_DOTS_PER_INCH, layout=layout)
    return figure, figure.subplots(rows, columns, squeeze=False)


def write_png(figure: "Figure", path: Path) -> None:
    """As `savefig` does, which draws a figure with a layout twice."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    FigureCanvasAgg(figure).print_png(path, pil_kwargs={"compress_level": 2})


def show(axes: "Axes", picture: np.ndarray, grid: Grid, title: str, **style: Any) -> "AxesImage":
    """Draw an array over the extent of `grid`, with y upwards."""
    (dx, dy), x, y = grid.spacing, grid.x.tolist(), grid.y.tolist()
    axes.set_title(title, parse_math=False)  # a title may come from a file
    axes.set(xlabel=_X_LABEL, ylabel="y (m)")
    axes.locator_params(nbins=_MOST_TICKS)
    return axes.imshow(
        picture,
        origin="lower",
        interpolation="nearest",
        extent=(x[0] - dx / 2, x[-1] + dx / 2, y[0] - dy / 2, y[-1] + dy / 2),
        **style,
    )


def _fitted(power: Tensor, inches: float) -> Reduced:
    return reduced(power, math.ceil(max(power.shape) / ((inches - _FRAME_INCHES) * _DOTS_PER_INCH)))


def name_axes(figure: "Figure", header: Header) -> "Figure":
    """Put on the figure's maps what the source says of its axes: range and azimuth, or that it has no spacing."""
    names, unit = header.axes, "m" if header.has_spacing else "pixels"
    for axes in figure.axes:
        if axes.get_xlabel() == _X_LABEL:
            axes.yaxis.set_inverted(rows_run_south(header))
            axes.set(xlabel=f"{names[0]} ({unit})", ylabel=f"{names[1]} ({unit})")
    return figure


def show_power(axes: "Axes", panel: Panel, grid: Grid, scale: Scale, inches: float = _PANEL_INCHES) -> "AxesImage":
    """Draw a power map in dB."""
    title, power = panel
    picture = scale.decibels(_fitted(power, inches).power)
    return show(axes, picture, grid, title, cmap="gray", vmin=scale.low, vmax=scale.high)


def add_colour_bar(figure: "Figure", picture: "AxesImage", axes: Any, scale: Scale) -> None:
    """The key to a scale, beside `axes`."""
    figure.colorbar(
        picture, ax=axes, label="dB from the reference peak", extend="max" if scale.high < 0 else "neither", aspect=25
    ).ax.locator_params(nbins=_MOST_TICKS)


def power_sheet(
    rows: Sequence[Sequence[Panel]], grid: Grid, scale: Scale | None = None, inches: float = _PANEL_INCHES
) -> "Figure":
    """Rows of power maps. Unless a scale is given, each row takes the one that suits its first map."""
    figure, axes = new_figure(len(rows), max(map(len, rows)), grid.extent[1] / grid.extent[0], inches)
    for row_axes, row in zip(axes, rows, strict=True):
        row_scale = scale or Scale.showing(row[0][1])
        for each, panel in zip(row_axes, row, strict=False):
            picture = show_power(each, panel, grid, row_scale, inches)
        for unused in row_axes[len(row) :]:
            unused.set_axis_off()
        add_colour_bar(figure, picture, row_axes, row_scale)
    return figure


def first_maps_sheet(rows: Sequence[Mapping[str, Tensor]], grid: Grid) -> "Figure":
    """Small pictures of the first channel of each power, by title. A volume is seen from the side."""

    def first(power: Tensor) -> Tensor:
        own = power.reshape(-1, *power.shape[-len(grid.shape) :])[0]
        return own.amax(1) if grid.is_volume else own

    panels = [[(title, first(power)) for title, power in row.items()] for row in rows]
    figure = power_sheet(panels, face_of(grid, 0, len(grid.shape) - 1), inches=3.0)
    for axes in figure.axes if grid.is_volume else ():
        if axes.get_xlabel() == _X_LABEL:
            axes.set_ylabel("z (m)")
    return figure


def in_rows(panels: Sequence[Panel], columns: int) -> list[Sequence[Panel]]:
    """Panels in rows of `columns`."""
    return [panels[first : first + columns] for first in range(0, len(panels), columns)]


def show_hue(axes: "Axes", panel: Panel, values: Tensor, grid: Grid, scale: Scale, key: "ScalarMappable") -> None:
    """Draw `values` in the colours of `key`, as bright as the power map is on its scale."""
    title, power = panel
    brightest, places = _fitted(power, _PANEL_INCHES)
    brightness = scale.brightness(brightest)
    colours = key.to_rgba(values.detach().cpu().nan_to_num().flatten()[places].numpy())[..., :3]
    show(axes, colours * brightness[..., None], grid, title)


def colour_key(low: float, high: float, colours: str) -> "ScalarMappable":
    """A mapping from values to the colours of a matplotlib colour map."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    return ScalarMappable(Normalize(low, high), colours)


def aspect_sheet(panels: Sequence[Panel], aspect: Tensor, grid: Grid, scale: Scale) -> "Figure":
    """A row of power maps, and the second again with each pixel coloured by its strongest aspect."""
    figure, (axes,) = new_figure(1, len(panels) + 1, grid.extent[1] / grid.extent[0])
    key = colour_key(float(aspect.min()), float(aspect.max()), "rainbow")
    pictures = [show_power(each, panel, grid, scale) for each, panel in zip(axes, panels, strict=False)]
    add_colour_bar(figure, pictures[0], axes[:-1], scale)
    show_hue(axes[-1], ("strongest aspect", panels[1][1]), aspect, grid, scale, key)
    figure.colorbar(key, ax=axes[-1], label="azimuth (°)", aspect=25)
    return figure


def focus_sheet(
    powers: Sequence[Tensor], grid: Grid, error: Tensor, offsets: Tensor | None, axis: str | None
) -> "Figure":
    """The matched filter before and after autofocus, and the errors found: of pulses, or along an image's `axis`."""
    figure, (axes,) = new_figure(1, 3 + (offsets is not None), grid.extent[1] / grid.extent[0], 4.6)
    scale = Scale.showing(powers[1])
    along = "pulse" if axis is None else f"frequency along {axis}, in bins"
    for each, panel in zip(axes, zip(("before", "after"), powers, strict=True), strict=False):
        picture = show_power(each, panel, grid, scale, 4.6)
    add_colour_bar(figure, picture, axes[:2], scale)
    axes[2].plot(error.numpy(force=True), linewidth=1)
    axes[2].set(title="phase error", xlabel=along, ylabel="rad")
    if offsets is not None:
        axes[3].legend(axes[3].plot(offsets.numpy(force=True), linewidth=1), list("xyz"))
        axes[3].set(title="offset of the antenna", xlabel=along, ylabel="m")
    return figure
