"""The record of a search for a setting."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from torchsar.plotting import drawing
from torchsar.products.kinds import Product
from torchsar.products.view import ResultView

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class SearchCurve(Product):
    """The criterion at each value of `key` that was tried: the residual if `by_noise`, or else the hidden error."""

    key: str
    by_noise: bool

    def figures(self, name: str, view: ResultView) -> "dict[str, Figure]":
        figure, ((axes,),) = drawing.new_figure(1, 1, 0.7)
        chosen = view.extras[self.key].flatten().tolist()
        paths, curves = (view.extras[each].cpu().reshape(len(chosen), -1) for each in (f"{self.key}_path", name))
        for path, curve, value in zip(paths, curves, chosen, strict=True):
            (line,) = axes.semilogx(path, curve, marker="o")
            axes.axvline(value, color=line.get_color(), linestyle=":")
        criterion = "residual over the noise" if self.by_noise else "error on the hidden data"
        axes.set(xlabel=self.key, ylabel=f"{criterion} (dB)")
        return {f"{self.key}s": figure}
