"""`preview.png`: the matched filter beside the result, laid out to suit the method."""

import math
from typing import TYPE_CHECKING

from torch import Tensor

from torchsar.linalg import squared_magnitude
from torchsar.methods import Anisotropy, Dictionary, Joint
from torchsar.methods.former_names import overrides
from torchsar.output import plotting
from torchsar.output.result import Result, channel_names, grey_scale
from torchsar.output.scale import Scale

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PREVIEWED_CHANNELS = 4
_PLOTTED_RESPONSES = 10


def preview(result: Result, scale: Scale | None = None) -> "Figure":
    """The figure for a result, by default on the scale that suits it."""
    scale = scale or grey_scale(result)
    if isinstance(result.method, Anisotropy):
        figure = _responses(result, scale)
    elif isinstance(result.method, Joint):
        figure = _channels_together(result, scale, result.method.solver)
    else:
        figure = _side_by_side(result, scale)
    return plotting.name_axes(figure, result.metadata)


def panels(result: Result) -> dict[str, Tensor]:
    """The result's power maps, by title."""
    if not isinstance(result.method, Dictionary):
        return {result.method.name: result.power * result.intensity_factor}
    parts = {name[5:]: part for name, part in result.extras.items() if name.startswith("part_")}
    shown = {f"its {name}": squared_magnitude(part) for name, part in parts.items()}
    shown = {title: power.amax(-3) if "aspect" in result.extras else power for title, power in shown.items()}
    return {f"dictionary: {result.method.dictionary}": result.power, **(shown if len(shown) > 1 else {})}


def _side_by_side(result: Result, scale: Scale) -> "Figure":
    """A row for each of the first channels."""
    matched = result.matched_power
    maps = {
        "matched filter": matched.mean(0) if matched.ndim > result.power.ndim else matched,  # looks give one map
        **(result.method.panels(result) if overrides(result.method, "panels") else panels(result)),
    }
    rows = [
        [(f"{title}{label}", power.reshape(-1, *result.grid.shape)[index]) for title, power in maps.items()]
        for index, label in enumerate(_channel_labels(result)[:_PREVIEWED_CHANNELS])
    ]
    if "aspect" in result.extras and len(rows) == 1:
        return plotting.aspect_sheet(rows[0], result.extras["aspect"], result.grid, scale)
    return plotting.power_sheet(rows, result.grid, scale)


def _responses(result: Result, scale: Scale) -> "Figure":
    """The scatterers on the wide-angle image, and the responses of the strongest."""
    locations, azimuth = result.extras["locations"], result.extras["azimuth"]
    power = result.matched_power.reshape(-1, *result.grid.shape)[0]
    magnitudes = result.extras["responses"].detach().cpu().abs().reshape(-1, len(locations), len(azimuth))[0]
    figure, ((image, curves),) = plotting.new_figure(1, 2)
    picture = plotting.show_power(image, ("matched filter, strongest aspect", power), result.grid, scale)
    plotting.add_colour_bar(figure, picture, image, scale)
    image.autoscale(False)
    plotted = sorted(magnitudes.amax(1).argsort(descending=True)[:_PLOTTED_RESPONSES].tolist())
    for index, (x, y) in enumerate(locations.tolist()):
        colour = f"C{plotted.index(index)}" if index in plotted else "white"
        image.plot(x, y, "o", markersize=11, fillstyle="none", color=colour)
        image.annotate(str(index + 1), (x, y), (6, 6), textcoords="offset points", color=colour)
        if index in plotted:
            curves.plot(azimuth, magnitudes[index], color=colour, label=str(index + 1), drawstyle="steps-mid")
    curves.set(title="responses", xlabel="azimuth (°)", ylabel="magnitude", ylim=(0, None), box_aspect=1)
    curves.legend(title="scatterer", ncols=2, fontsize="small")
    return figure


def _channels_together(result: Result, scale: Scale, solver: str) -> "Figure":
    """The mean power of the channels, and the phase between the first and its strongest partner as hue."""
    grid, power, labels = result.grid, result.power.mean(0), _channel_labels(result)
    other = int(result.power[1:].sum((1, 2)).argmax())
    figure, axes = plotting.new_figure(2, 2, grid.extent[1] / grid.extent[0])
    matched, phases = result.matched_power.mean(0), plotting.colour_key(-math.pi, math.pi, "hsv")
    for each, panel in zip(axes[0], [("matched filter", matched), (f"joint: {solver}", power)], strict=True):
        plotting.add_colour_bar(figure, plotting.show_power(each, panel, grid, scale), each, scale)
    pair = f"{labels[other + 1]} against{labels[0][1:]}"
    picture = plotting.show(
        axes[1, 0], result.extras["coherence"][other].cpu().numpy(), grid, f"coherence{pair}", vmin=0, vmax=1
    )
    figure.colorbar(picture, ax=axes[1, 0], aspect=25)
    plotting.show_hue(axes[1, 1], (f"phase{pair}", power), result.extras["relative_phase"][other], grid, scale, phases)
    figure.colorbar(phases, ax=axes[1, 1], label="rad", aspect=25)
    return figure


def _channel_labels(result: Result) -> list[str]:
    """What to add to a title for each channel."""
    return [f", {name}" for name in channel_names(result)] or [""]
