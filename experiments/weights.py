"""`weight=auto` against the best weight, which only the truth can tell."""

import math
import statistics
import time
from typing import Any, Literal

import numpy as np
import torch
from pydantic import Field, PositiveInt

import torchsar as ts
from torchsar.learning.datasets import Simulated
from torchsar.learning.losses import Loss, score
from torchsar.methods.registry import make_method
from torchsar.pipeline.plan import make_plan
from torchsar.pipeline.scoring import predict_hidden
from torchsar.pipeline.settings import PlanSettings
from torchsar.plotting import drawing
from torchsar.plotting.scale import Scale
from torchsar.solvers.driver import Progress

from .common import BaseExperiment, Outcome, Table, counted, in_words

Name = Literal["point", "region", "dictionary", "fused_lasso", "dedr", "joint"]
_CASES: dict[str, tuple[str, Loss, dict[str, Any]]] = {
    "point": ("points", "complex", {}),
    "region": ("regions", "complex", {}),
    "dictionary": ("regions", "complex", {"squares": [2, 3, 4, 6], "lines": [], "cooling": 0.7}),
    "fused_lasso": ("regions", "complex", {}),
    "dedr": ("speckle", "log_power", {}),
    "joint": ("channels", "complex", {}),
}
_REACH = 30.0
_ON_A_FILE: list[tuple[str, dict[str, Any]]] = [
    ("matched", {}),
    ("point", {}),
    ("point", {"weight": "auto"}),
    ("point", {"tune": True}),
    ("dedr", {}),
]


class Experiment(BaseExperiment):
    takes_files = True

    scenes: PositiveInt
    snr: tuple[float, float]
    size: int
    methods: list[Name] = Field(min_length=1)
    weights_tried: int = Field(ge=2)
    grid: dict[str, Any]

    def run(self, inputs: list[str], progress: Progress) -> Outcome:
        if inputs:
            return self._on_file(inputs, progress)
        figure, ((axes,),) = drawing.new_figure(1, 1, 0.7)
        table: Table = []
        ratios = np.linspace(*self.snr, self.scenes)
        for name in counted(self.methods, progress):
            excess, cost = zip(
                *(self._trial(name, snr, self.seed + index) for index, snr in enumerate(ratios)), strict=True
            )
            figures = {"median excess (dB)": statistics.median(excess), "worst (dB)": max(excess)}
            figures |= {"median cost (solves)": statistics.median(cost), "most": max(cost)}
            table.append({"method": name, **{key: round(value, 1) for key, value in figures.items()}})
            axes.plot(ratios, excess, marker="o", label=name)
        axes.set(xlabel="SNR (dB)", ylabel="error above the best weight's (dB)")
        axes.legend()
        return Outcome({"figure": figure}, {"errors": table})

    def _trial(self, name: str, snr: float, seed: int) -> tuple[float, float]:
        """How far the error of `auto` lies above the least, and its time over that of one solve at its weight."""
        scene, loss, keys = _CASES[name]
        example = Simulated.parse({"scene": scene, "size": self.size, "snr": (snr, snr), "missing_pulses": 0}).example(
            seed
        )
        data, grid = example.data, example.grid
        auto = ts.reconstruct(data, name, grid=grid, device=self.device, weight="auto", **keys)
        chosen = float(auto.extras["weight"])
        once = ts.reconstruct(data, name, grid=grid, device=self.device, weight=chosen, **keys)
        settings, errors = PlanSettings.parse({"grid": grid, "device": self.device}), []
        for factor in (1.0, *np.geomspace(_REACH**-0.5, _REACH**0.5, self.weights_tried).tolist()):
            plan = make_plan(data, make_method(name, keys | {"weight": chosen * factor}), settings)
            errors.append(float(score(plan, plan.first_measurement(), example, loss, 0, []).mean()))
        return errors[0] - min(errors), auto.seconds / once.seconds

    @torch.no_grad()
    def _on_file(self, inputs: list[str], progress: Progress) -> Outcome:
        data, settings = ts.read(inputs), PlanSettings.parse({"grid": self.grid, "device": self.device})
        table: Table = []
        panels = []
        for name, keys in counted(_ON_A_FILE, progress):
            plan = make_plan(data, make_method(name, keys), settings)
            whole, started = plan.first_measurement(), time.perf_counter()
            errors, picture = predict_hidden(plan, whole, 0.5, np.random.default_rng(self.seed))
            error, seconds = 10 * math.log10(float(errors.mean())), time.perf_counter() - started
            row = {"method": f"{name} {in_words(keys)}".strip(), "unseen half (dB)": round(error, 2)}
            table.append(row | {"seconds": round(seconds, 1)})
            panels.append((table[-1]["method"], picture.power.reshape(-1, *whole.grid.shape)[0]))
        sheet = drawing.power_sheet(drawing.in_rows(panels, 2), whole.grid, Scale.showing(panels[0][1]))
        return Outcome({"figure": sheet}, {"errors": table})
