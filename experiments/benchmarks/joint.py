"""Four channels against one, on Gotcha's geometry at 512×512."""

from collections.abc import Iterator
from functools import partial

import torch

import torchsar as ts
from torchsar.regularizers import GroupLp, Lp

from .harness import GOTCHA_GRID, Row, duration, gotcha, median_seconds, peak_gigabytes

_FOUR_CHANNELS = """
import torch, torchsar as ts
from torchsar.experiments.benchmarks.harness import GOTCHA_GRID, gotcha
one = gotcha()
data = ts.PhaseHistory(torch.stack([one.samples] * 4), one.geometry)
for solver in ("group", "gradient", "newton"):
    ts.reconstruct(data, "joint", solver=solver, iterations=3, grid=GOTCHA_GRID)
"""


def run() -> Iterator[Row]:
    data = gotcha()
    operator = ts.operators.Spotlight(data.geometry, GOTCHA_GRID)
    problems = [
        ts.solvers.Problem(ts.operators.Stacked(operator, count), torch.stack([data.samples] * count))
        for count in (1, 4)
    ]
    solvers: dict[str, ts.solvers.Solver] = {
        "group": ts.solvers.IRLS(GroupLp()),
        "gradient": ts.solvers.JointDescent(Lp()),
        "newton": ts.solvers.LagrangeNewton(Lp()),
    }
    for name, solver in solvers.items():
        one, four = median_seconds(
            [partial(solver.step, each, solver.start(each, each.backprojection)) for each in problems]
        )
        yield Row(
            f"a `{name}` step on four channels",
            duration(four),
            f"{duration(one)} on one",
            f"{four / one:.1f}× the time",
        )
    yield Row("peak memory, `joint` on four channels", f"{peak_gigabytes(_FOUR_CHANNELS):.2f} GB")
