"""Products that depend on aspect."""

from typing import TYPE_CHECKING

from torchsar.core.tensors import typical_step
from torchsar.plotting import drawing
from torchsar.plotting.scale import Scale
from torchsar.products.kinds import Map, Product, Rows
from torchsar.products.view import ResultView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLOTTED_RESPONSES = 10
_LIT = 0.1  # a scatterer counts as seen where its response is above this share of its peak


class Responses(Product):
    """(..., scatterers, pulses), beside the extras `locations` and `azimuth`."""

    def preview(self, view: ResultView, scale: Scale) -> "Figure":
        """The scatterers on the wide-angle image, and the responses of the strongest."""
        locations, azimuth = view.extras["locations"], view.extras["azimuth"]
        power = view.matched_power.reshape(-1, *view.grid.shape)[0]
        magnitudes = view.extras["responses"].detach().cpu().abs().reshape(-1, len(locations), len(azimuth))[0]
        figure, ((image, curves),) = drawing.new_figure(1, 2)
        picture = drawing.show_power(image, ("matched filter, strongest aspect", power), view.grid, scale)
        drawing.add_colour_bar(figure, picture, image, scale)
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

    def tables(self, name: str, view: ResultView) -> dict[str, Rows]:
        locations, azimuth = view.extras["locations"], view.extras["azimuth"]
        responses = view.extras["responses"].detach().cpu().reshape(-1, len(locations), len(azimuth))
        rows = []
        for channel, magnitudes in enumerate(responses.abs().double()):
            for number, ((x, y), magnitude) in enumerate(zip(locations.tolist(), magnitudes, strict=True), 1):
                lit = magnitude * (magnitude > _LIT * magnitude.max())
                row = {"scatterer": number, "x_m": x, "y_m": y} | ({"channel": channel} if len(responses) > 1 else {})
                row["center_deg"] = float(lit @ azimuth / lit.sum())
                row["persistence_deg"] = float(lit.count_nonzero() * typical_step(azimuth))
                rows.append(row | {"amplitude": float(magnitude.max())})
        return {"scatterers": rows}


class Aspect(Map):
    """For each pixel of a composite of sub-apertures, the azimuth of the one in which it is brightest."""
