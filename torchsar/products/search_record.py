"""The record of a search for several settings at once."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchsar.linalg.batch import per_image
from torchsar.plotting import drawing
from torchsar.products.kinds import Product, Rows
from torchsar.products.view import ResultView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SEARCH = "search"
_ERROR = "hidden error (dB)"
_WIDE = 4.0  # values that span this factor get a logarithmic axis


@dataclass(frozen=True)
class SearchRecord(Product):
    """(..., trials, settings + 1): the values of the `keys` in each trial and its error in dB, and then NaN.

    The chosen values are the extras of those names. A setting that is no number is an index into its `options`.
    """

    keys: tuple[str, ...]
    options: Mapping[str, Sequence[Any]]
    space_axes: int = 2

    def numbers(self, point: Mapping[str, Any]) -> list[float]:
        """The settings as they are stored."""
        return [self.options[key].index(point[key]) if key in self.options else point[key] for key in self.keys]

    def chosen(self, extras: Mapping[str, Tensor]) -> list[dict[str, Any]]:
        """The settings of each problem."""
        return [self._point(row) for row in zip(*(extras[key].flatten().tolist() for key in self.keys), strict=True)]

    def settings(self, extras: Mapping[str, Tensor]) -> dict[str, Any]:
        """As a method takes them: plain values where all problems agree, and else tensors (..., 1, 1)."""
        first, *others = self.chosen(extras)
        return {
            key: value if all(each[key] == value for each in others) else per_image(extras[key], self.space_axes)
            for key, value in first.items()
        }

    def words(self, extras: Mapping[str, Tensor]) -> list[str]:
        """For each problem, as on the command line."""
        return [
            " ".join(f"method.{key}={json.dumps(value, default=str).strip(chr(34))}" for key, value in each.items())
            for each in self.chosen(extras)
        ]

    def tables(self, name: str, view: ResultView) -> dict[str, Rows]:
        problems = self._trials(view.extras[name])
        rows = [
            ({"problem": index} if len(problems) > 1 else {})
            | self._point(values)
            | {_ERROR: round(error, 3), "chosen": self._point(values) == chosen}
            for index, (trials, chosen) in enumerate(zip(problems, self.chosen(view.extras), strict=True))
            for *values, error in trials
        ]
        return {name: rows}

    def figures(self, name: str, view: ResultView) -> "dict[str, Figure]":
        varied = [(column, key) for column, key in enumerate(self.keys) if len(self.options.get(key, ())) != 1]
        figure, (panels,) = drawing.new_figure(1, len(varied), 0.9, 3.6)
        problems = zip(self._trials(view.extras[name]), self.chosen(view.extras), strict=True)
        for index, (trials, chosen) in enumerate(problems):
            best = next((row for row in trials if self._point(row[:-1]) == chosen), None)
            for axes, (column, _) in zip(panels, varied, strict=True):
                values, style = [row[column] for row in trials], {"color": f"C{index}", "linestyle": ""}
                axes.plot(values, [row[-1] for row in trials], marker="o", markersize=4, alpha=0.6, **style)
                if best:
                    axes.plot(best[column], best[-1], marker="*", markersize=15, markeredgecolor="black", **style)
                if 0 < _WIDE * min(values) < max(values):
                    axes.set_xscale("log")
        for axes, (_, key) in zip(panels, varied, strict=True):
            if key in self.options:
                axes.set_xticks(range(len(self.options[key])), list(map(str, self.options[key])))
            axes.set_xlabel(key)
        panels[0].set_ylabel(_ERROR)
        figure.suptitle(
            "Every trial, and the chosen one as a star; a colour for each channel or sub-aperture", fontsize="small"
        )
        return {name: figure}

    def _point(self, numbers: Sequence[float]) -> dict[str, Any]:
        """Six digits undo the rounding of single precision."""
        return {
            key: self.options[key][round(number)] if key in self.options else float(f"{number:.6g}")
            for key, number in zip(self.keys, numbers, strict=True)
        }

    @staticmethod
    def _trials(values: Tensor) -> list[list[list[float]]]:
        problems = values.reshape(-1, *values.shape[-2:]).tolist()
        return [[row for row in rows if not math.isnan(row[0])] for rows in problems]
