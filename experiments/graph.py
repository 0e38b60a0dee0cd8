"""Gishkori and Mulgrew: wide-angle imaging by graph fused lasso, from fewer and fewer frequencies."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from pydantic import Field, PositiveFloat, PositiveInt

import torchsar as ts
from torchsar.corrections.frequency_subset import keep_frequencies
from torchsar.data.stacking import stack_apertures
from torchsar.pipeline.settings import Subapertures
from torchsar.pipeline.subapertures import split
from torchsar.plotting import drawing
from torchsar.plotting.scale import Scale
from torchsar.simulation import Scatterers, circular_aperture, simulate, vehicle
from torchsar.simulation.scenes import smooth_patches, square_band
from torchsar.solvers.driver import Progress

from .common import (
    TUNING_SEED,
    BaseExperiment,
    Outcome,
    Table,
    Tuning,
    as_channels,
    counted,
    in_words,
    tuned,
    without_doubts,
)

_FIRST_AZIMUTH = -10.0
_PLATE_SIZE = 40


class _Case(NamedTuple):
    data: ts.PhaseHistory
    grid: ts.Grid
    error: Callable[[torch.Tensor], float]


class Experiment(BaseExperiment):
    takes_files = True

    subapertures: PositiveInt
    width: PositiveFloat
    angles: PositiveInt
    frequencies: PositiveInt
    bandwidth: PositiveFloat
    size: PositiveInt
    spacing: PositiveFloat
    window: int
    patch: int
    iterations: int
    snr: float
    low_snr: float
    low_snr_factor: PositiveFloat
    plate_scenes: PositiveInt
    fractions: list[PositiveFloat] = Field(min_length=1)
    ranking_subapertures: PositiveInt
    tuning: Tuning
    weights: list[PositiveFloat] = Field(min_length=1)
    fusion_weights: list[PositiveFloat] = Field(min_length=1)

    @property
    def grid(self) -> ts.Grid:
        return ts.Grid(self.size, self.spacing)

    def run(self, inputs: list[str], progress: Progress) -> Outcome:
        data = ts.read(inputs) if inputs else self.measure(self.seed, self.snr)
        if not isinstance(data, ts.PhaseHistory):
            raise ts.InputError("this experiment needs wide-angle phase history, but the file is a formed image")
        data = data.channels()[0]
        runs = [(name, 1.0) for name in ("matched", "tv", "nonlocal", "extended")]
        runs += [("extended", fraction) for fraction in self.fractions] + [("point", self.fractions[-1])]
        table: Table = []
        panels = []
        for name, fraction in counted(runs, progress):
            seen = keep_frequencies(data, fraction, self.seed)
            sizes = self.pick("window", "patch") if name in ("nonlocal", "extended") else {}
            result = ts.reconstruct(seen, subapertures={"width": self.width}, **self._settings(name), **sizes)
            error = self._error(result.image, self._parts(data), self._parts(seen))
            row = {"method": name, "frequencies": f"{fraction:.0%}", "seconds": round(result.seconds, 1)}
            table.append(row | {"missing samples (dB)" if fraction < 1 else "residual (dB)": error})
            panels.append((f"{'back-projection' if name == 'matched' else name}, {fraction:.0%}", result.power))
        figure = drawing.power_sheet(drawing.in_rows(panels, 4), self.grid, Scale(panels[0][1].max().item(), -55), 3.4)
        return Outcome({"figure": figure}, {"errors": table, "ranking": self._ranking(progress)})

    def measure(self, seed: int, snr: float | None) -> ts.PhaseHistory:
        """The simulated vehicle."""
        geometry = circular_aperture(
            bandwidth=self.bandwidth,
            azimuth=(_FIRST_AZIMUTH, _FIRST_AZIMUTH + self.subapertures * self.width),
            pulses=self.subapertures * self.angles,
            frequencies=self.frequencies,
        )
        return simulate(vehicle(geometry, seed), geometry, snr=snr, seed=seed)

    def _settings(self, name: str) -> dict[str, Any]:
        settings = {"method": name, "grid": self.grid, "device": self.device}
        if name in ("matched", "point"):
            return settings
        if name == "no fusion":
            return self._settings("tv") | {"fusion_weight": 0.0, "fuse_magnitudes": False}
        return settings | {"method": "fused_lasso", "graph": name, "iterations": self.iterations}

    def _parts(self, data: ts.PhaseHistory, count: int | None = None) -> ts.PhaseHistory:
        """The sub-apertures as a batch: all, or `count` of them."""
        parts, _ = split(data, Subapertures(width=self.width))
        stride = max(1, len(parts) // (count or len(parts)))
        return stack_apertures(parts[stride // 2 :: stride][:count])

    def _error(self, images: torch.Tensor, whole: ts.PhaseHistory, seen: ts.PhaseHistory) -> float:
        """The error of the predicted samples: of those not seen, if there are any."""
        predicted = ts.operators.Spotlight(whole.geometry, self.grid)(images.cpu())
        missing = whole.present & ~seen.present
        judged = missing if missing.any() else whole.present
        return round(ts.metrics.error_db(predicted[judged], whole.samples[judged]), 1)

    def _on_vehicle(self, snr: float, seed: int) -> _Case:
        """Some sub-apertures, judged by the echoes that were left out, without their noise."""
        noisy, clean = (self._parts(self.measure(seed, each), self.ranking_subapertures) for each in (snr, None))
        seen = keep_frequencies(noisy, self.fractions[-1], self.seed)
        return _Case(seen, self.grid, lambda images: self._error(images, clean, seen))

    def _on_plates(self, snr: float, seed: int) -> _Case:
        """Plates that are several cells wide, judged by the true scene."""
        grid, geometry = ts.Grid(_PLATE_SIZE, 0.3), square_band(0.375, _PLATE_SIZE)
        seeds = range(seed, seed + self.plate_scenes)
        truths = torch.stack([smooth_patches(geometry, grid, each) for each in seeds])
        draws = [
            simulate(Scatterers.on_grid(t, grid), geometry, snr=snr, seed=s) for t, s in zip(truths, seeds, strict=True)
        ]
        return _Case(as_channels(draws), grid, lambda images: round(ts.metrics.error_db(images.cpu(), truths), 1))

    def _ranking(self, progress: Progress) -> Table:
        """Each method at its defaults, and tuned."""
        kinds = [("vehicle", self._on_vehicle, snr) for snr in (self.snr, self.low_snr)]
        table: Table = []
        for scene, make, snr in counted([*kinds, ("plates", self._on_plates, self.low_snr)], progress):
            tuning, test = make(snr, TUNING_SEED), make(snr, self.seed)
            for name in ("point", "no fusion", "tv", "nonlocal", "extended"):
                best: dict[str, Any] = {"tune": True}
                if self.tuning == "truth":
                    choices = self._choices(name, tuning, 1 if snr == self.snr else self.low_snr_factor)
                    best = tuned(partial(self._score, tuning, name), **choices)
                with without_doubts():
                    errors = {"default (dB)": self._score(test, name, {}), "tuned (dB)": self._score(test, name, best)}
                table.append({"scene": scene, "SNR (dB)": snr, "method": name, **errors, "at": in_words(best)})
        return table

    def _score(self, case: _Case, name: str, weights: dict[str, Any]) -> float:
        settings: dict[str, Any] = {**self._settings(name), "grid": case.grid, **weights}
        return case.error(ts.reconstruct(case.data, **settings).image)

    def _choices(self, name: str, case: _Case, factor: float) -> dict[str, Sequence[float]]:
        if name in ("point", "no fusion"):  # with one weight, they can afford a finer search
            weights = factor * np.geomspace(min(self.weights), 4 * max(self.weights), 3 * len(self.weights))
            return {"weight": [_rounded(each) for each in weights]} | (
                {"p": (0.6, 0.8, 1.0)} if name == "point" else {}
            )
        method = ts.methods.FusedLasso.parse({"graph": name})
        first = ts.reconstruct(case.data, "matched", grid=case.grid).image
        degree = float(method.make_graph(case.grid, min(case.data.resolution)).on(first).degrees(first).mean())
        return {
            "weight": [_rounded(factor * each) for each in self.weights],
            "fusion_weight": [_rounded(factor * each / degree) for each in self.fusion_weights],
        }


def _rounded(weight: float) -> float:
    return float(f"{weight:.2g}")
