"""Tables and pictures of a trained model."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsar.core.reuse import reusing
from torchsar.learning.model import Trainable
from torchsar.learning.task import Split, Task
from torchsar.linalg import squared_magnitude
from torchsar.methods import Matched
from torchsar.methods.base import Method
from torchsar.pipeline.partition import Execution
from torchsar.plotting import drawing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN_EXAMPLES = 4


def _contenders(model: Trainable) -> dict[str, Method]:
    # The matched filter gives no covariance to score.
    baseline: dict[str, Method] = {} if model.untrained.gives().covariance else {"matched": Matched()}
    return baseline | {"untrained": model.untrained, "trained": model.method}


@torch.no_grad()
def losses_of(model: Trainable, task: Task, split: Split) -> dict[str, Tensor]:
    """Those of the matched filter, and of the solver before and after training, on the same examples in one order."""
    indices = range(task.settings.examples)
    with reusing():
        return {
            name: torch.cat([each.flatten() for index in indices for each, _ in task.scores(method, split, [index])])
            for name, method in _contenders(model).items()
        }


def summary(losses: dict[str, Tensor], task: Task) -> list[dict[str, Any]]:
    """Each one's mean, and the mean of what the trained solver gains on it, each with its standard error."""

    def with_error(name: str, values: Tensor, error: str) -> dict[str, Any]:
        spread = round(float(values.std() / math.sqrt(len(values))), 2) if len(values) > 1 else ""
        return {name: float(f"{values.mean():.4g}") if task.own_loss else round(float(values.mean()), 2), error: spread}

    title, trained, rows = "loss" if task.own_loss else f"{task.loss} loss (dB)", losses["trained"], []
    for name, values in losses.items():
        is_paired = name != "trained" and values.shape == trained.shape
        paired = with_error("trained − this", trained - values, "± paired") if is_paired else {}
        rows.append({"solver": name} | with_error(title, values, "±") | paired)
    return rows


@torch.no_grad()
def contact_sheet(model: Trainable, task: Task, split: Split) -> "Figure":
    """A row for each of the first examples."""
    rows = []
    for index in range(min(_SHOWN_EXAMPLES, task.settings.examples)):
        case = next(task.cases(split, [index], model.method))
        pictures = {name: task.plan(method, case).run(Execution()) for name, method in _contenders(model).items()}
        maps, example = {name: picture.power for name, picture in pictures.items()}, case.example
        if example.truth is not None:
            maps["truth"] = squared_magnitude(example.truth) if example.truth.is_complex() else example.truth
        rows.append(maps)
    return drawing.first_maps_sheet(rows, pictures["trained"].grid)


def learning_curves(rows: Sequence[dict[str, Any]], label: str = "loss (dB)") -> "Figure":
    """The losses against the step."""
    figure, ((axes,),) = drawing.new_figure(1, 1, 0.7)
    for name, marker in (("training (dB)", ""), ("validation (dB)", "o")):
        axes.plot(
            *zip(*((row["step"], row[name]) for row in rows if name in row), strict=True),
            marker=marker,
            label=name[:-5],
        )
    axes.set(xlabel="step", ylabel=label)
    axes.legend()
    return figure


def parameter_plot(model: Trainable) -> "Figure":
    """Each learned setting against the solver's iteration."""
    values = model.values()
    figure, (axes,) = drawing.new_figure(1, max(1, len(values)), 0.9, 2.8)
    for each, (name, series) in zip(axes, values.items(), strict=False):
        each.plot(range(1, len(series) + 1), series, marker="o")
        each.set(title=name, xlabel="iteration", yscale="log" if max(series) > 10 * min(series) else "linear")
    return figure
