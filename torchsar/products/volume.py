"""How a volume is shown: by its height map, its projections and its slices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchsar.geometry import Grid
from torchsar.geometry.grid import face_of
from torchsar.plotting import drawing
from torchsar.plotting.scale import Scale
from torchsar.products.kinds import Map
from torchsar.products.view import ResultView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

HEIGHT = "height"
_FACES = ((0, 1), (0, 2), (1, 2))  # the axes across and up, with 0 for x
_INCHES, _MOST_OBLONG = 4.2, 4.0


def height_map(power: Tensor, grid: Grid) -> Tensor:
    """The z of each column's brightest voxel; NaN where all are empty."""
    highest, layers = power.detach().nan_to_num().max(-3)
    return torch.where(highest > 0, grid.z.to(power.dtype).to(power.device)[layers], torch.nan)


@dataclass(frozen=True)
class HeightMap(Map):
    """That of a volume. The figures are of the mean of any channels."""

    has_tiff = True

    def preview(self, view: ResultView, scale: Scale) -> "Figure":
        return _sheet(view, scale, lambda power, axis: (power.amax(2 - axis), f"maximum along {'xyz'[axis]}"))

    def figures(self, name: str, view: ResultView) -> "dict[str, Figure]":
        grid, power, scale = view.grid, _one(view.power, view.grid), view.grey_scale()
        brightest = np.unravel_index(int(power.argmax()), grid.shape)[::-1]

        def through_brightest(volume: Tensor, axis: int) -> tuple[Tensor, str]:
            at = int(brightest[axis])
            return volume.select(2 - axis, at), f"{'xyz'[axis]} = {float((grid.x, grid.y, grid.z)[axis][at]):.4g}"

        ground, (low, high) = face_of(grid), grid.z[[0, -1]].tolist()
        figure, ((axes,),) = drawing.new_figure(1, 1, ground.extent[1] / ground.extent[0])
        key = drawing.colour_key(low - grid.spacing[2] / 2, high + grid.spacing[2] / 2, "turbo")
        panel = "height of the brightest voxel", power.amax(0)
        drawing.show_hue(axes, panel, height_map(power, grid), ground, scale, key)
        figure.colorbar(key, ax=axes, label="z (m)", aspect=25)
        return {name: drawing.name_axes(figure, view.header), "slices": _sheet(view, scale, through_brightest)}


def _sheet(view: ResultView, scale: Scale, flattened: Callable[[Tensor, int], tuple[Tensor, str]]) -> "Figure":
    """A row of three views for the matched filter, and one for the result."""
    grid, header = view.grid, view.header
    unit = "m" if header.has_spacing else "pixels"
    labels: Sequence[str] = f"{header.axes.x} ({unit})", f"{header.axes.y} ({unit})", "z (m)"
    volumes = {"matched filter": view.matched_power, view.title: view.power}
    figure, rows = drawing.new_figure(len(volumes), 3, 0.85, _INCHES)
    for row, (title, volume) in zip(rows, volumes.items(), strict=True):
        for axes, (across, up) in zip(row, _FACES, strict=True):
            face, (power, words) = face_of(grid, across, up), flattened(_one(volume, grid), 3 - across - up)
            picture = drawing.show_power(axes, (f"{title}, {words}", power), face, scale, _INCHES)
            is_oblong = max(face.extent) > _MOST_OBLONG * min(face.extent)
            # A space keeps `name_axes` from taking a side view for a map.
            axes.set(xlabel=f"{labels[across]} ", ylabel=labels[up], aspect="auto" if is_oblong else "equal")
    drawing.add_colour_bar(figure, picture, rows, scale)
    return figure


def _one(power: Tensor, grid: Grid) -> Tensor:
    return power.detach().nan_to_num().reshape(-1, *grid.shape).mean(0)
