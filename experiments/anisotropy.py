"""Varshney, Çetin, Fisher and Willsky: the response of each scatterer against aspect angle."""

import statistics
from typing import Any

import torch
from matplotlib.figure import Figure
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

import torchsar as ts
from torchsar.dictionaries.angular import require_pulse
from torchsar.output import plotting
from torchsar.settings import Settings
from torchsar.simulation import circular_aperture, simulate
from torchsar.simulation.anisotropic import anisotropic_scene
from torchsar.solvers.driver import Progress

from .common import BaseExperiment, Outcome, counted

_FOUND_WITHIN = 0.03  # metres: one wavelength


class Example(Settings):
    scatterers: PositiveInt
    angles: PositiveInt
    span: PositiveFloat
    frequencies: PositiveInt
    bandwidth: PositiveFloat
    pulse: str
    snr: float

    def draw(self, seed: int) -> tuple[ts.PhaseHistory, Tensor, Tensor]:
        """Phase history, and the true locations and responses."""
        geometry = circular_aperture(
            azimuth=(0, self.span), pulses=self.angles, **self.pick("frequencies", "bandwidth")
        )
        scene, _ = anisotropic_scene(self.scatterers, self.angles, seed, require_pulse(self.pulse))
        return simulate(scene, geometry, snr=self.snr, seed=seed), scene.locations[:, :2], scene.amplitudes[..., 0]


class Experiment(BaseExperiment):
    scenes: PositiveInt
    alpha: PositiveFloat
    k: float
    first: Example
    second: Example

    def run(self, inputs: list[str], progress: Progress) -> Outcome:
        literal = {"solver": "quasi_newton", "weight": self.alpha / 2, "p": self.k, "normalize": False}
        runs: list[tuple[str, str, dict[str, Any]]] = [
            ("first", "least squares", {"solver": "least_squares"}),
            ("first", f"quasi-Newton, α = {self.alpha:g}", literal),
            ("first", "quasi-Newton, default", {"solver": "quasi_newton"}),
            ("first", "search", {"solver": "search"}),
            ("second", "search", {"solver": "search"}),
            ("second", "search, locations found", {"solver": "search", "locations": None}),
        ]
        table, shown = [], []
        for example, label, settings in counted(runs, progress):
            scores = [self._score(getattr(self, example), self.seed + index, settings) for index in range(self.scenes)]
            errors, exact, found, false, truths, estimates = zip(*scores, strict=True)
            row = {"example": example, "solver": label, "median error (dB)": round(statistics.median(errors), 1)}
            row["exact intervals"] = f"{statistics.mean(exact):.0%}"
            if "locations" in settings:
                row |= {"found": f"{statistics.mean(found):.0%}", "most false": max(false)}
            table.append(row)
            shown.append((label, truths[0], estimates[0]))
        figures = {"first": _figure(shown[:2], self.first.span), "second": _figure(shown[4:], self.second.span)}
        return Outcome(figures, {"errors": table})

    def _score(
        self, example: Example, seed: int, settings: dict[str, Any]
    ) -> tuple[float, float, float, int, Tensor, Tensor]:
        data, locations, truth = example.draw(seed)
        options: dict[str, Any] = {"locations": locations.tolist(), "pulse": example.pulse, **settings}
        extras = ts.reconstruct(data, "anisotropy", device=self.device, **options).extras
        distance, nearest = torch.cdist(locations, extras["locations"]).min(1)
        found = distance < _FOUND_WITHIN
        estimate = extras["responses"].cpu()[nearest] * found[:, None]
        # A location that is off by δ turns its response by a constant phase, so only magnitudes compare.
        error = ts.metrics.error_db(*((estimate.abs(), truth.abs()) if "locations" in settings else (estimate, truth)))
        lit = estimate.abs() > 0.25 * estimate.abs().amax(1, keepdim=True)
        exact = (lit == (truth.abs() > 0.25 * truth.abs().amax(1, keepdim=True))).all(1)
        false = len(extras["locations"]) - len(nearest[found].unique())
        return error, float(exact.double().mean()), float(found.double().mean()), false, truth, estimate


def _figure(rows: list[tuple[str, Tensor, Tensor]], span: float) -> Figure:
    count, angles = rows[0][1].shape
    figure, axes = plotting.new_figure(len(rows), count, aspect=0.8, inches=2.4)
    azimuth = (torch.arange(angles) + 0.5) * span / angles
    for row, (label, truths, estimates) in zip(axes, rows, strict=True):
        for each, truth, estimate in zip(row, truths, estimates, strict=True):
            each.plot(azimuth, truth.abs(), color="black", linewidth=2.5, label="truth")
            each.plot(azimuth, estimate.abs(), color="deepskyblue", linewidth=1, label="estimate")
            each.set(xlabel="azimuth (°)", ylim=(-0.05, 1.7))
        row[0].set_ylabel(label)
    axes[0, 0].legend(fontsize="small")
    return figure
