"""Samadi, Çetin and Masnadi-Shirazi: points and regions at once, with each kind of dictionary."""

import statistics
from collections.abc import Callable, Sequence
from typing import Any

import torch
from matplotlib.figure import Figure
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor

import torchsar as ts
from torchsar.plotting import drawing
from torchsar.plotting.scale import Scale
from torchsar.simulation import Scatterers, circular_aperture, simulate, vehicle
from torchsar.simulation.scenes import points_and_square, square_band, terrain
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

METHODS: dict[str, dict[str, Any]] = {
    "matched": {"method": "matched"},
    "point": {"method": "point"},
    "region": {"method": "region"},
    "shapes": {"method": "dictionary", "dictionary": "shapes"},
    "point_region": {"method": "dictionary", "dictionary": "point_region"},
    "haar": {"method": "dictionary", "dictionary": "wavelet"},
    "db2": {"method": "dictionary", "dictionary": "wavelet", "wavelet": "db2"},
    "point_wavelet": {"method": "dictionary", "dictionary": "point_wavelet"},
}
_SCALE = Scale(peak=1.0, low=-40)
Scene = Callable[[int, int], Tensor]


class Experiment(BaseExperiment):
    takes_files = True

    size: int = Field(ge=8)
    resolution: PositiveFloat
    band: PositiveFloat
    snr: list[float] = Field(min_length=1)
    scenes: PositiveInt
    tuning: Tuning
    tuning_scenes: PositiveInt
    iterations: PositiveInt
    tuned_iterations: PositiveInt
    weights: list[PositiveFloat] = Field(min_length=1)
    exponents: list[PositiveFloat] = Field(min_length=1)
    vehicle_azimuth: tuple[float, float]
    subaperture_width: PositiveFloat

    @property
    def grid(self) -> ts.Grid:
        return ts.Grid(self.size, self.resolution * self.band)

    def run(self, inputs: list[str], progress: Progress) -> Outcome:
        figures, errors = {"vehicle": self._vehicle(inputs)}, []
        cases = [(points_and_square, snr) for snr in self.snr] + [(terrain, self.snr[0])]
        for scene, snr in counted(cases, progress):
            table, panels = self._compare(scene, snr)
            errors += table
            figures.setdefault(scene.__name__, drawing.power_sheet(drawing.in_rows(panels, 3), self.grid, _SCALE, 3.2))
        return Outcome(figures, {"errors": errors})

    def draw(self, scene: Scene, snr: float, first: int, count: int) -> tuple[Tensor, ts.PhaseHistory]:
        """A batch of scenes, and their phase history."""
        geometry, seeds = square_band(self.resolution, self.size), range(first, first + count)
        truths = [scene(self.size, seed) for seed in seeds]
        scatterers = [Scatterers.on_grid(truth, self.grid) for truth in truths]
        draws = [simulate(each, geometry, snr=snr, seed=seed) for each, seed in zip(scatterers, seeds, strict=True)]
        return torch.stack(truths), as_channels(draws)

    def _settings(self, name: str) -> dict[str, Any]:
        return {**METHODS[name], "device": self.device} | ({} if name == "matched" else {"iterations": self.iterations})

    def _solve(self, case: tuple[Tensor, ts.PhaseHistory], settings: dict[str, Any]) -> tuple[float, Tensor]:
        """The median error of the magnitude, and the first power map."""
        result = ts.reconstruct(case[1], grid=self.grid, **settings)
        errors = map(ts.metrics.error_db, result.image.abs().cpu(), case[0].abs())
        return round(statistics.median(errors), 1), result.power[0]

    def _compare(self, scene: Scene, snr: float) -> tuple[Table, list[drawing.Panel]]:
        tuning = self.draw(scene, snr, TUNING_SEED, self.tuning_scenes)
        test = self.draw(scene, snr, self.seed, self.scenes)
        table, panels = [], [("scene", test[0][0].abs().square())]
        for name in METHODS:
            settings = self._settings(name)
            error, power = self._solve(test, settings)
            row = {"scene": scene.__name__, "SNR (dB)": snr, "method": name, "default (dB)": error}
            if name != "matched":
                best = self._tune(tuning, settings)
                with without_doubts():
                    row |= {"tuned (dB)": self._solve(test, settings | best)[0], "at": in_words(best)}
            table.append(row)
            panels.append((name, power))
        return table, panels

    def _tune(self, case: tuple[Tensor, ts.PhaseHistory], settings: dict[str, Any]) -> dict[str, Any]:
        """Against the truth, the baselines take all their steps. A dictionary stops by its own rule."""
        if self.tuning == "hidden":
            return {"tune": True}
        choices: dict[str, Sequence[Any]] = {"weight": self.weights, "p": self.exponents}
        choices["iterations"] = [self.tuned_iterations]
        if settings["method"] != "dictionary":
            choices["tolerance"] = [None]
        if settings["method"] == "region":
            choices |= {"region_weight": self.weights, "solver": ["polar", "irls"]}
        return tuned(lambda choice: self._solve(case, settings | choice)[0], **choices)

    def _vehicle(self, inputs: list[str]) -> Figure:
        options: dict[str, Any] = {}
        if inputs:
            data = ts.read(inputs)
        else:
            pulses = round(12 * (self.vehicle_azimuth[1] - self.vehicle_azimuth[0]))
            geometry = circular_aperture(bandwidth=1e9, azimuth=self.vehicle_azimuth, pulses=pulses, frequencies=72)
            data = simulate(vehicle(geometry, self.seed), geometry, snr=self.snr[0], seed=self.seed)
            options["grid"] = ts.Grid((56, 104), 0.09, center=(0.5, 0))
        if isinstance(data, ts.PhaseHistory):
            options["subapertures"] = {"width": self.subaperture_width}
        results = {
            name: ts.reconstruct(data, **options, **self._settings(name))
            for name in ("matched", "point", "point_region", "db2")
        }
        grid = results["matched"].grid
        panels = [(name, result.power.reshape(-1, *grid.shape)[0]) for name, result in results.items()]
        return drawing.power_sheet(drawing.in_rows(panels, 2), grid, Scale.showing(panels[0][1]))
