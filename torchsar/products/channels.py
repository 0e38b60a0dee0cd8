"""The products of several channels together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor

from torchsar.plotting import drawing
from torchsar.plotting.scale import Scale
from torchsar.products.clutter import clutter_share
from torchsar.products.interferometry import Baseline, strongest_points
from torchsar.products.kinds import Map
from torchsar.products.point_table import PointTable
from torchsar.products.tiling import Mosaic, TileWindow
from torchsar.products.view import ResultView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PROBED_ROWS, _SMALLEST_SCENE = 1024, 48
_MUCH_GROUND = 0.3  # of the power; the centre of Frankfurt has 0.4


class RelativePhase(Map):
    """Of each later channel to the first, beside the extra `coherence`."""

    may_be_averaged = False

    def doubts(self, name: str, view: ResultView) -> list[str]:
        """A few points in empty space are what it is for, so it matters only if the ground has much of the power."""
        if view.grid.is_volume:
            return []
        rows = slice(max(0, (view.grid.shape[0] - _PROBED_ROWS) // 2), (view.grid.shape[0] + _PROBED_ROWS) // 2)
        blank, matched = float(view.rows_of(name, rows).isnan().float().mean()), view.rows_of("matched", rows)
        if not (
            blank > 0.5 and min(view.grid.shape) >= _SMALLEST_SCENE and clutter_share(matched).max() > _MUCH_GROUND
        ):
            return []
        return [f"{blank:.0%} of the pixels are blank and have no phase; for a natural scene, use method=covariance"]

    def preview(self, view: ResultView, scale: Scale) -> "Figure":
        """The mean power of the channels, and the phase between the first and its strongest partner as hue."""
        grid, power, labels = view.grid, view.power.mean(0), view.channel_labels
        other = int(view.power[1:].sum((1, 2)).argmax())
        figure, axes = drawing.new_figure(2, 2, grid.extent[1] / grid.extent[0])
        matched, phases = view.matched_power.mean(0), drawing.colour_key(-math.pi, math.pi, "hsv")
        for each, panel in zip(axes[0], [("matched filter", matched), (view.title, power)], strict=True):
            drawing.add_colour_bar(figure, drawing.show_power(each, panel, grid, scale), each, scale)
        pair = f"{labels[other + 1]} against{labels[0][1:]}"
        picture = drawing.show(
            axes[1, 0], view.extras["coherence"][other].cpu().numpy(), grid, f"coherence{pair}", vmin=0, vmax=1
        )
        figure.colorbar(picture, ax=axes[1, 0], aspect=25)
        drawing.show_hue(axes[1, 1], (f"phase{pair}", power), view.extras["relative_phase"][other], grid, scale, phases)
        figure.colorbar(phases, ax=axes[1, 1], label="rad", aspect=25)
        return figure


@dataclass(frozen=True)
class Heights(PointTable):
    """The strong scatterers of an interferometric pair, brightest first."""

    columns: tuple[str, ...] = ("x_m", "y_m", "z_m", "amplitude", "relative_phase_rad")

    def joined(self, pieces: Sequence[Tensor], mosaic: Mosaic) -> Tensor:
        return strongest_points(super().joined(pieces, mosaic))

    def _image_positions(self, values: Tensor, tile: TileWindow) -> Tensor:
        """Layover moves a point in the image, and so maybe into another tile."""
        baseline = None if tile.geometry is None else Baseline.of(tile.geometry)
        assert baseline is not None
        return values[:, :2] - values[:, 2:3] * baseline.layover[:2]
