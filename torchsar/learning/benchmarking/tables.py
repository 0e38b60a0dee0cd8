"""A benchmark's rows as means with intervals: in Markdown, in LaTeX and as curves."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from torchsar.io.writers.tables import markdown_table
from torchsar.learning.benchmarking.conditions import Condition
from torchsar.learning.item_metrics import ERROR, Row
from torchsar.metrics.intervals import Interval
from torchsar.plotting import drawing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}


class Table:
    """The mean error of each method under each condition, and its paired difference from the `baseline`'s."""

    def __init__(self, rows: Sequence[Row], conditions: Sequence[Condition], baseline: str) -> None:
        cells: dict[tuple[str, Condition], list[Row]] = {}
        for row in rows:
            cells.setdefault((row["method"], Condition(row["snr"], row["missing_pulses"])), []).append(row)
        self.methods = list(dict.fromkeys(name for name, _ in cells))
        self.conditions, self.baseline = conditions, baseline
        self.examples = len(rows) // len(cells)
        self.errors = {cell: Interval.of([row[ERROR] for row in each]) for cell, each in cells.items()}
        self.differences = {
            (name, condition): Interval.of(
                [own[ERROR] - other[ERROR] for own, other in zip(each, cells[baseline, condition], strict=True)]
            )
            for (name, condition), each in cells.items()
            if name != baseline
        }
        self.seconds = {
            name: Interval.of([row["seconds"] for row in rows if row["method"] == name]).mean for name in self.methods
        }

    def markdown(self) -> str:
        errors = [row | {"ms": f"{1e3 * self.seconds[row['method']]:.3g}"} for row in self._rows(self.errors)]
        parts = [self._caption, markdown_table(errors)]
        if self.differences:
            parts += [f"Paired difference from {self.baseline}, in dB.", markdown_table(self._rows(self.differences))]
        return "\n\n".join(parts) + "\n"

    def latex(self) -> str:
        """One `tabular`, which needs no package. The least error under each condition is bold."""

        def line(cells: Sequence[str]) -> str:
            return " & ".join(cells) + r" \\"

        least = {each: min(self.errors[name, each].mean for name in self.methods) for each in self.conditions}

        def block(values: dict[tuple[str, Condition], Interval], bold: bool) -> Iterator[str]:
            for name in (name for name in self.methods if (name, self.conditions[0]) in values):
                cells = ((values[name, each], least[each]) for each in self.conditions)
                yield line([_escaped(name), *(_formula(value, bold and value.mean == best) for value, best in cells)])

        count = len(self.conditions)
        lines = [f"% {self._caption}", rf"\begin{{tabular}}{{l{'r' * count}}}", r"\hline"]
        lines += [
            line(["method", *(_escaped(each.title) for each in self.conditions)]),
            r"\hline",
            *block(self.errors, True),
            r"\hline",
        ]
        if self.differences:
            title = rf"\multicolumn{{{count + 1}}}{{l}}{{paired difference from {_escaped(self.baseline)}}}"
            lines += [line([title]), *block(self.differences, False), r"\hline"]
        return "\n".join([*lines, r"\end{tabular}", ""])

    def curves(self) -> "Figure":
        """The errors against the SNR, with a panel for each share of missing pulses; or against that alone."""
        along = int(len({each.snr for each in self.conditions}) == 1 < len(self.conditions))
        others = list(dict.fromkeys(each[1 - along] for each in self.conditions))
        figure, (panels,) = drawing.new_figure(1, len(others), 0.8, 4.6)
        for axes, other in zip(panels, others, strict=True):
            conditions = sorted(
                (each for each in self.conditions if each[1 - along] == other), key=lambda each: each[along] or 0
            )
            places = ["as given" if each[along] is None else each[along] for each in conditions]
            for name in self.methods:
                means, reaches = zip(*(self.errors[name, each] for each in conditions), strict=True)
                axes.errorbar(places, means, reaches, marker="o", capsize=3, label=" " + name.replace("$", r"\$"))
            fixed = Condition(other, None) if along else Condition(None, other)
            axes.set(
                xlabel=("SNR (dB)", "share of pulses missing")[along],
                ylabel="error (dB)",
                title="" if other is None else fixed.title,
            )
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
        return figure

    @property
    def _caption(self) -> str:
        return f"Mean error in dB over {self.examples} examples, with its 95% interval."

    def _rows(self, values: dict[tuple[str, Condition], Interval]) -> list[Row]:
        names = [name for name in self.methods if (name, self.conditions[0]) in values]
        return [{"method": name} | {each.title: str(values[name, each]) for each in self.conditions} for name in names]


def _escaped(text: str) -> str:
    return re.sub(r"[\\~^&%$#_{}]", lambda match: _LATEX.get(match[0], "\\" + match[0]), text)


def _formula(value: Interval, bold: bool) -> str:
    mean = rf"\mathbf{{{value.mean:.2f}}}" if bold else f"{value.mean:.2f}"
    return f"${mean}$" if math.isnan(value.reach) else rf"${mean} \pm {value.reach:.2f}$"
