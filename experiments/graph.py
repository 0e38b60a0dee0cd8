"""Gishkori and Mulgrew: wide-angle imaging by graph fused lasso, from fewer and fewer frequencies."""

from itertools import product
from typing import Any

import torch
from pydantic import Field, PositiveFloat, PositiveInt

import torchsar as ts
from torchsar.formats.combining import stack_apertures
from torchsar.measurements.pulses import keep_frequencies
from torchsar.output import plotting
from torchsar.output.scale import Scale
from torchsar.pipeline.subapertures import Subapertures
from torchsar.simulation import circular_aperture, simulate, vehicle
from torchsar.solvers.driver import Progress

from .common import TUNING_SEED, BaseExperiment, Outcome, Table, counted

_FIRST_AZIMUTH = -10.0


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
    fractions: list[PositiveFloat] = Field(min_length=1)
    ranking_subapertures: PositiveInt
    weights: list[PositiveFloat] = Field(min_length=1)
    fusion_weights: list[PositiveFloat] = Field(min_length=1)

    @property
    def grid(self) -> ts.Grid:
        return ts.Grid(self.size, self.spacing)

    def run(self, inputs: list[str], progress: Progress) -> Outcome:
        data = ts.read(inputs) if inputs else self.measure(self.seed)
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
        figure = plotting.power_sheet(
            plotting.in_rows(panels, 4), self.grid, Scale(panels[0][1].max().item(), -55), 3.4
        )
        return Outcome({"figure": figure}, {"errors": table, "ranking": self._ranking(data, progress)})

    def measure(self, seed: int) -> ts.PhaseHistory:
        """The simulated vehicle."""
        geometry = circular_aperture(
            bandwidth=self.bandwidth,
            azimuth=(_FIRST_AZIMUTH, _FIRST_AZIMUTH + self.subapertures * self.width),
            pulses=self.subapertures * self.angles,
            frequencies=self.frequencies,
        )
        return simulate(vehicle(geometry, seed), geometry, snr=self.snr, seed=seed)

    def _settings(self, name: str) -> dict[str, Any]:
        settings = {"method": name, "grid": self.grid, "device": self.device}
        if name in ("matched", "point"):
            return settings
        return settings | {"method": "fused_lasso", "graph": name, "iterations": self.iterations}

    def _parts(self, data: ts.PhaseHistory, count: int | None = None) -> ts.PhaseHistory:
        """The sub-apertures as a batch: all, or `count` of them."""
        parts, _ = Subapertures(width=self.width).split(data)
        stride = max(1, len(parts) // (count or len(parts)))
        return stack_apertures(parts[stride // 2 :: stride][:count], {})

    def _error(self, images: torch.Tensor, whole: ts.PhaseHistory, seen: ts.PhaseHistory) -> float:
        """The error of the predicted samples: of those not seen, if there are any."""
        predicted = ts.operators.Spotlight(whole.geometry, self.grid)(images.cpu())
        missing = whole.present & ~seen.present
        judged = missing if missing.any() else whole.present
        return round(ts.metrics.error_db(predicted[judged], whole.samples[judged]), 1)

    def _ranking(self, data: ts.PhaseHistory, progress: Progress) -> Table:
        """Each method at the weights that are best on another vehicle, and otherwise at its defaults."""
        wholes = [self._parts(each, self.ranking_subapertures) for each in (self.measure(TUNING_SEED), data)]
        tuning, test = ((whole, keep_frequencies(whole, self.fractions[-1], self.seed)) for whole in wholes)

        def error(case: tuple[ts.PhaseHistory, ts.PhaseHistory], name: str, weights: dict[str, Any]) -> float:
            return self._error(ts.reconstruct(case[1], **self._settings(name), **weights).image, *case)

        table: Table = []
        for name in counted(["point", "tv", "nonlocal", "extended"], progress):
            best = min(self._choices(name, tuning[1]), key=lambda weights: error(tuning, name, weights))
            table.append(
                {"method": name, "default (dB)": error(test, name, {}), "best (dB)": error(test, name, best), **best}
            )
        return sorted(table, key=lambda row: row["best (dB)"])

    def _choices(self, name: str, data: ts.PhaseHistory) -> list[dict[str, Any]]:
        if name == "point":
            return [{"weight": weight, "p": p} for weight, p in product(self.weights, (0.8, 1.0))]
        method = ts.methods.FusedLasso.parse({"graph": name})
        first = ts.reconstruct(data, "matched", grid=self.grid).image
        degree = float(method.make_graph(self.grid, min(data.resolution)).on(first).degrees(first).mean())
        pairs = product(self.weights, self.fusion_weights)
        return [{"weight": weight, "fusion_weight": float(f"{fusion / degree:.2g}")} for weight, fusion in pairs]
