"""`tune=true` against the best of a grid that has seen the truth."""

import math
import statistics
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

import torchsar as ts
from torchsar.measurements.settings import choose_device
from torchsar.plotting import drawing
from torchsar.simulation import Scatterers, circular_aperture, scenes, simulate
from torchsar.simulation.anisotropic import anisotropic_scene
from torchsar.simulation.collection import complex_noise
from torchsar.simulation.fractional import fields
from torchsar.solvers.driver import Progress

from .common import BaseExperiment, Outcome, Table, as_channels, counted, in_words, without_doubts

Name = Literal["point", "region", "dictionary", "fused_lasso", "joint", "anisotropy", "dedr"]
Kept = Literal["all", "half the samples", "half the pulses"]
_RESOLUTION, _SPACING = 0.375, 0.3
_ANGLES = 50


class _Case(NamedTuple):
    data: ts.PhaseHistory
    keys: dict[str, Any]
    errors: Callable[[ts.Reconstruction], list[float]]
    """In dB, for each problem of a result."""


class Experiment(BaseExperiment):
    methods: list[Name] = Field(min_length=1)
    snr: list[float] = Field(min_length=1)
    kept: list[Kept] = Field(min_length=1)
    size: int = Field(ge=16)
    grids: dict[Name, dict[str, list[float]]]

    def run(self, inputs: list[str], progress: Progress) -> Outcome:
        conditions = list(enumerate(product(self.snr, self.kept), self.seed))
        runs = [
            (name, snr, kept, seed)
            for name in self.methods
            for seed, (snr, kept) in conditions
            if (name, kept) != ("anisotropy", "half the pulses")  # each pulse has responses of its own
        ]
        with without_doubts():
            rows = [self._trial(*each) for each in counted(runs, progress)]
        figure, ((axes,),) = drawing.new_figure(1, 1, 0.7)
        table: Table = []
        for name in dict.fromkeys(row["method"] for row in rows):
            snr, default, excess, cost = (
                [row[key] for row in rows if row["method"] == name]
                for key in ("SNR (dB)", "default (dB)", "tuned (dB)", "cost")
            )
            figures = {"default, median (dB)": statistics.median(default), "median (dB)": statistics.median(excess)}
            figures |= {"worst (dB)": max(excess), "median cost": statistics.median(cost), "highest cost": max(cost)}
            table.append({"method": name, **{key: round(value, 1) for key, value in figures.items()}})
            axes.plot(snr, excess, "o", label=name)
        axes.set(xlabel="SNR (dB)", ylabel="error above the grid's best (dB)")
        axes.legend()
        return Outcome({"figure": figure}, {"scenes": rows, "errors": table})

    def _trial(self, name: Name, snr: float, kept: Kept, seed: int) -> dict[str, Any]:
        """The errors above the grid's least, and the time of `tune` over that of a default solve."""
        data, keys, errors = self._case(name, snr, seed)
        data, keys = _keeping(data, kept, seed), keys | {"method": name, "device": self.device}
        best = min(error for each in self._on_grid(data, keys) for error in errors(each))
        defaults = sorted((ts.reconstruct(data, **keys) for _ in range(3)), key=lambda each: each.seconds)
        default, tuned = defaults[1], ts.reconstruct(data, **keys, tune=True)
        row = {"method": name, "SNR (dB)": snr, "kept": kept, "best (dB)": round(best, 1)}
        row |= {
            f"{key} (dB)": round(errors(each)[0] - best, 1) for key, each in (("default", default), ("tuned", tuned))
        }
        return row | {"cost": round(tuned.seconds / default.seconds, 1), "at": in_words(tuned.tuned)}

    def _on_grid(self, data: ts.PhaseHistory, keys: dict[str, Any]) -> Iterator[ts.Reconstruction]:
        """The weights as one batch, where the method takes its channels as such."""
        grid = dict(self.grids[keys["method"]])
        exponents: list[dict[str, Any]] = [{"p": each} for each in grid.pop("p", [])] or [{}]
        points = list(product(*grid.values()))
        if keys["method"] in ("joint", "anisotropy"):
            weights: list[dict[str, Any]] = [dict(zip(grid, each, strict=True)) for each in points]
        else:
            data = ts.PhaseHistory(data.samples.expand(len(points), -1, -1), data.geometry, data.mask)
            weights = [
                dict(zip(grid, torch.tensor(points, device=choose_device(self.device)).T[..., None, None], strict=True))
            ]
        return (ts.reconstruct(data, **keys, **p, **each) for p in exponents for each in weights)

    def _case(self, name: Name, snr: float, seed: int) -> _Case:
        if name == "anisotropy":
            return _of_responses(snr, seed)
        size, random = 2 * self.size if name == "dedr" else self.size, np.random.default_rng([seed, 2])
        grid, geometry = ts.Grid(size, _SPACING), scenes.square_band(_RESOLUTION, size)

        def measured(truth: Tensor, draw: int = 0) -> ts.PhaseHistory:
            return simulate(Scatterers.on_grid(truth, grid), geometry, snr=snr, seed=2 * seed + draw)

        if name == "dedr":
            power = fields(size, seed, points=0)
            data = measured(power.sqrt() * complex_noise(power.shape, random))
            return _Case(data, {"grid": grid}, lambda result: _errors_of_power(result.power, power))
        if name == "fused_lasso":
            truth = scenes.smooth_patches(geometry, grid, seed)
        else:
            truth = (scenes.scattered_points if name in ("point", "joint") else scenes.points_and_square)(size, seed)
        data = measured(truth)
        if name == "joint":
            truth = torch.stack([truth, scenes.with_random_phase(truth.abs().numpy(), random)])
            data = as_channels([data, measured(truth[1], 1)])
        return _Case(data, {"grid": grid}, lambda result: _errors(result.image.abs(), truth.abs()))


def _of_responses(snr: float, seed: int) -> _Case:
    geometry = circular_aperture(azimuth=(0, 98), pulses=_ANGLES, frequencies=20, bandwidth=1e9)
    scene = anisotropic_scene(4, _ANGLES, seed)[0]
    return _Case(
        simulate(scene, geometry, snr=snr, seed=seed),
        {"locations": scene.locations[:, :2].tolist()},
        lambda result: _errors(result.extras["responses"], scene.amplitudes[..., 0]),
    )


def _keeping(data: ts.PhaseHistory, kept: Kept, seed: int) -> ts.PhaseHistory:
    if kept == "all":
        return data
    shape = data.shape[-2:] if kept == "half the samples" else (data.shape[-2], 1)
    mask = torch.from_numpy(np.random.default_rng([seed, 3]).permutation(math.prod(shape)).reshape(shape) % 2 == 0)
    return ts.PhaseHistory(data.samples, data.geometry, mask.expand(data.shape[-2:]))


def _errors(estimates: Tensor, truth: Tensor) -> list[float]:
    return [ts.metrics.error_db(each, truth) for each in estimates.cpu().reshape(-1, *truth.shape)]


def _errors_of_power(maps: Tensor, truth: Tensor) -> list[float]:
    """The mean square of the error in dB, itself in dB like the other errors."""
    maps = maps.cpu().reshape(-1, *truth.shape).clamp(min=1e-3 * float(truth.min()))
    return [20 * math.log10(ts.metrics.log_error_db(each, truth)) for each in maps]
