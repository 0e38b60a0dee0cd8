"""What learning buys: each unrolled solver, trained, against the same solver with its best constant settings."""

import math
import time
from dataclasses import replace
from importlib import resources
from typing import Any, Literal

import numpy as np
import torch
import yaml
from matplotlib.figure import Figure
from pydantic import PositiveInt

import torchsar as ts
from torchsar.learning import Trainable, evaluation
from torchsar.learning.datasets import Files, Simulated
from torchsar.learning.task import Task, Training
from torchsar.learning.training import train
from torchsar.methods.base import Method
from torchsar.methods.registry import make_method
from torchsar.pipeline.plan import make_plan
from torchsar.pipeline.scoring import predict_hidden
from torchsar.pipeline.settings import PlanSettings
from torchsar.solvers.driver import Progress, part_of

from .common import BaseExperiment, Outcome, Table

Solver = Literal["irls", "admm", "dedr", "joint"]
_SOLVERS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "irls": ("points", "point", {"p": 0.8}),
    "admm": ("regions", "fused_lasso", {"window": 5, "sigma": 0.25, "adaptive": False}),
    "dedr": ("speckle", "dedr", {"inner_iterations": 4, "metric_iterations": 6, "point_contrast": None}),
    "joint": ("channels", "joint", {"solver": "gradient", "p": 0.8}),
}
_FIRST_SPREAD, _LAST_SPREAD = 1.0, 0.15


class Experiment(BaseExperiment):
    takes_files = True

    iterations: PositiveInt
    solvers: list[Solver]
    sweep: PositiveInt
    polish: PositiveInt
    test_scenes: PositiveInt
    grid: dict[str, Any]
    file_steps: PositiveInt
    train: Training

    def run(self, inputs: list[str], progress: Progress) -> Outcome:
        if inputs:
            return self._without_truth(inputs, progress)
        table: Table = []
        figures: dict[str, Figure] = {}
        for index, name in enumerate(self.solvers):
            started, (scene, method, keys) = time.perf_counter(), _SOLVERS[name]
            data = yaml.safe_load((resources.files("torchsar.conf") / "data" / f"{scene}.yaml").read_text())
            # These scenes end at the grid's edge, so a margin could only take from them.
            task = Task(
                Simulated.parse(data), self.train, PlanSettings(seed=self.seed, device=self.device, margin=False)
            )
            untrained = self._method(method, keys)
            constant, model = self._sweep(untrained, task), Trainable(untrained)
            # A search in six or so dimensions is coarse, so the constants are polished by gradient too.
            train(
                constant, replace(task, settings=self.train.model_copy(update={"steps": self.polish})), lambda *_: None
            )
            for learned, start in zip(model.parameters(), constant.parameters(), strict=True):
                learned.data.fill_(float(start.detach()))
            train(model, task, part_of(progress, index, len(self.solvers)) or progress)
            with torch.no_grad():
                losses = [
                    float(task.mean_loss(each, "test", range(self.test_scenes)))
                    for each in (untrained, constant.method, model.method)
                ]
            row = dict(
                zip(
                    ("default (dB)", "best constant (dB)", "trained (dB)"),
                    (round(each, 2) for each in losses),
                    strict=True,
                )
            )
            gain = {"gain (dB)": round(losses[1] - losses[2], 2), "seconds": round(time.perf_counter() - started)}
            table.append({"solver": name, "loss": task.loss, **row, **gain})
            figures[name] = evaluation.parameter_plot(model)
        return Outcome(figures, {"errors": table})

    def _method(self, name: str, keys: dict[str, Any]) -> Method:
        return make_method(name, {**keys, "iterations": self.iterations, "tolerance": None})

    @torch.no_grad()
    def _sweep(self, method: Method, task: Task) -> Trainable:
        """A random search over all the settings that training may change, closing in on the best so far."""
        model = Trainable(method, per_iteration=False).to(task.imaging.like.device)
        random = np.random.default_rng(self.seed)
        best = torch.nn.utils.parameters_to_vector(model.parameters())
        least = float(task.mean_loss(model.method, "validation"))
        for spread in np.geomspace(_FIRST_SPREAD, _LAST_SPREAD, self.sweep):
            trial = best + torch.from_numpy(random.normal(0, spread, len(best)) * (random.random(len(best)) < 0.6)).to(
                best
            )
            torch.nn.utils.vector_to_parameters(trial.clone(), model.parameters())
            if (loss := float(task.mean_loss(model.method, "validation"))) < least:
                best, least = trial, loss
        torch.nn.utils.vector_to_parameters(best, model.parameters())
        return model

    def _without_truth(self, inputs: list[str], progress: Progress) -> Outcome:
        """Training sees one half of the pulses, and hides a part of that half. The other half is for the test alone."""
        dataset = Files(inputs, None, {})
        imaging = PlanSettings.parse(self.pick("grid", "seed", "device"))
        if not isinstance(dataset.pulses, ts.PhaseHistory):
            raise ts.InputError("this experiment takes phase history, but the files are formed images")
        data = dataset.pulses
        known, _ = (
            make_plan(data, ts.methods.Matched(), imaging)
            .first_measurement()
            .hide(0.5, np.random.default_rng(self.seed))
        )
        assert isinstance(known.data, ts.PhaseHistory)
        dataset.pulses = known.data
        settings = {"steps": self.file_steps, "batch_size": 1, "examples": 1, "hidden_share": 0.15, "loss": "hidden"}
        task, table = Task(dataset, self.train.model_copy(update=settings), imaging), []
        model = Trainable(self._method("point", {"p": 1, "solver": "irls"}))
        rows = train(model, task, progress)
        for name, method in (
            ("matched", ts.methods.Matched()),
            ("untrained", model.untrained),
            ("trained", model.method),
        ):
            with torch.no_grad():
                plan = make_plan(data, method, imaging)
                errors, _ = predict_hidden(plan, plan.first_measurement(), 0.5, np.random.default_rng(self.seed))
                error = 10 * math.log10(float(errors.mean()))
            table.append({"solver": name, "unseen pulses (dB)": round(error, 2)})
        return Outcome(
            {"parameters": evaluation.parameter_plot(model), "curves": evaluation.learning_curves(rows)},
            {"errors": table},
        )
