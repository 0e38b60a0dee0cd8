"""`preview.png`: the matched filter beside the result, unless a product has a layout of its own."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from torch import Tensor

from torchsar.plotting import drawing
from torchsar.plotting.scale import Scale
from torchsar.products.kinds import ImagePart, Product
from torchsar.products.view import ResultView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PREVIEWED_CHANNELS = 4


def preview(view: ResultView, products: Mapping[str, Product], maps: Mapping[str, Tensor], scale: Scale) -> "Figure":
    """`maps` are the result's power maps, by title."""
    own = next(filter(None, (each.preview(view, scale) for each in products.values())), None)
    return drawing.name_axes(own or _side_by_side(view, maps, scale), view.header)


def panels(view: ResultView, products: Mapping[str, Product]) -> dict[str, Tensor]:
    """The result's power maps, by title."""
    maps = {view.title: view.power * view.intensity_factor}
    for name, product in products.items():
        is_whole_image = isinstance(product, ImagePart) and _is_same(view.extras[name], view.image)
        if not is_whole_image and (panel := product.panel(view.extras[name])):
            maps[panel[0]] = panel[1].amax(-3) if view.is_composite else panel[1]
    return maps


def _is_same(part: Tensor, image: Tensor) -> bool:
    return part.shape == image.shape and bool((part - image).nan_to_num().norm() <= 1e-4 * image.nan_to_num().norm())


def _side_by_side(view: ResultView, maps: Mapping[str, Tensor], scale: Scale) -> "Figure":
    """A row for each of the first channels."""
    matched = view.matched_power
    maps = {"matched filter": matched.mean(0) if matched.ndim > view.power.ndim else matched, **maps}  # looks give one
    rows = [
        [(f"{title}{label}", _channel(power, index)) for title, power in maps.items()]
        for index, label in enumerate(view.channel_labels[:_PREVIEWED_CHANNELS])
    ]
    if view.is_composite and len(rows) == 1:
        return drawing.aspect_sheet(rows[0], view.extras["aspect"], view.grid, scale)
    return drawing.power_sheet(rows, view.grid, scale)


def _channel(power: Tensor, index: int) -> Tensor:
    return power if power.ndim == 2 else power.reshape(-1, *power.shape[-2:])[index]
