"""Autofocus against phase gradient autofocus, and a drone whose track is wrong."""

import math
import statistics
from dataclasses import replace
from itertools import product

import numpy as np
import torch
from matplotlib.figure import Figure
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor

import torchsar as ts
from torchsar.corrections.autofocus.track import with_offsets
from torchsar.geometry.ranges import SPEED_OF_LIGHT
from torchsar.linalg.complex import cis
from torchsar.plotting import drawing
from torchsar.plotting.scale import Scale
from torchsar.simulation import Scatterers, circular_aperture, perturbed, simulate, straight_aperture
from torchsar.solvers.driver import Progress

from .common import BaseExperiment, Outcome, Table, counted

_KINDS = ("smooth", "random walk", "uniform")
_CONTENDERS = {"autofocus (rad)": True, "phase gradient (rad)": "pga"}
_SEARCHED = 0.08  # of the scene, to each side of a point: the error's own ramp moves the image


class Experiment(BaseExperiment):
    takes_files = True

    size: PositiveInt
    spacing: PositiveFloat
    draws: PositiveInt
    missing: float = Field(gt=0, lt=1)
    smooth: float
    walk: float
    drone_pulses: int = Field(ge=16)
    drone_frequencies: PositiveInt
    drone_scene: PositiveFloat
    drone_error: PositiveFloat

    def run(self, inputs: list[str], progress: Progress) -> Outcome:
        data = ts.read(inputs) if inputs else self._simulated()
        if not isinstance(data, ts.PhaseHistory):
            raise ts.InputError("this experiment needs phase history, but the file is a formed image")
        grid, errors = ts.Grid(self.size, self.spacing) if inputs else None, []
        for missing, kind in counted(list(product((0, self.missing), _KINDS)), progress):
            draws = [self._left(data, grid, kind, missing, self.seed + draw) for draw in range(self.draws)]
            means = {name: round(statistics.mean(each[name] for each in draws), 3) for name in _CONTENDERS}
            errors.append({"error": kind, "missing": f"{missing:.0%}", **means})
        figure, drone = self._drone()
        return Outcome({"drone": figure}, {"errors": errors, "drone": drone})

    def _simulated(self) -> ts.PhaseHistory:
        random = np.random.default_rng(self.seed)
        points = Scatterers(random.uniform(-10, 10, (20, 2)), random.normal(size=(20, 2)) @ [1, 1j])
        scene = points + Scatterers.region((-13, 13), (-13, 13), 0.15, 1500, self.seed)
        return simulate(scene, circular_aperture(), snr=10, seed=self.seed)

    def _left(
        self, data: ts.PhaseHistory, grid: ts.Grid | None, kind: str, missing: float, seed: int
    ) -> dict[str, float]:
        random, pulses = np.random.default_rng(seed), data.shape[-2]
        if kind == "smooth":
            error = np.polynomial.legendre.legval(np.linspace(-1, 1, pulses), [0, 0, *random.normal(size=5)])
            error *= self.smooth / error.std()
        elif kind == "random walk":
            error = random.normal(0, self.walk, pulses).cumsum()
        else:
            error = random.uniform(-math.pi, math.pi, pulses)
        added, kept = torch.from_numpy(error), torch.from_numpy(random.random(pulses) >= missing)
        samples = data.samples * cis(added)[:, None].to(data.samples)
        blurred = replace(data, samples=samples, mask=data.present & kept[:, None])
        results = {
            name: ts.reconstruct(blurred, "matched", grid=grid, autofocus=mode, device=self.device)
            for name, mode in _CONTENDERS.items()
        }
        return {
            name: ts.metrics.phase_error_left(each.extras["phase_error"], added, kept) for name, each in results.items()
        }

    def _drone(self) -> tuple[Figure, Table]:
        """Sixteen points of amplitude 1 in clutter, seen from 130 m at C band."""
        random, half = np.random.default_rng(self.seed), self.drone_scene / 2
        places = half * (
            np.array(list(product(np.linspace(-0.75, 0.75, 4), repeat=2))) + random.uniform(-0.06, 0.06, (16, 2))
        )
        scene = Scatterers(places, np.exp(2j * math.pi * random.random(16)))
        scene += Scatterers.region((-half, half), (-half, half), 0.05, round(1.5 * half**2), self.seed)
        planned = straight_aperture(pulses=self.drone_pulses, frequencies=self.drone_frequencies)
        wavelength = SPEED_OF_LIGHT / float(planned.frequencies.mean())
        flown = perturbed(planned, self.drone_error * wavelength, seed=self.seed)
        echoes = simulate(scene, flown, snr=10, seed=self.seed, model="exact")
        data = with_offsets(echoes, planned.positions - flown.positions)
        grid = ts.Grid((round(2 * half / 0.04), round(2 * half / 0.08)), (0.08, 0.04))

        table, panels = [], []
        runs = {
            "true track": (echoes, False),
            "no autofocus": (data, False),
            "phase": (data, "phase"),
            "track": (data, True),
        }
        for name, (given, mode) in runs.items():
            result = ts.reconstruct(given, "matched", grid=grid, model="exact", autofocus=mode, device=self.device)
            peaks = [_peak_db(result.power.cpu(), grid, x, y, _SEARCHED * self.drone_scene) for x, y in places]
            row = {"lowest (dB)": min(peaks), "median (dB)": statistics.median(peaks), "seconds": result.seconds}
            table.append({"drone": name} | {key: round(value, 1) for key, value in row.items()})
            panels.append((name, result.power))
        return drawing.power_sheet([panels[1:]], grid, Scale(1.0, -35), 4.2), table


def _peak_db(power: Tensor, grid: ts.Grid, x: float, y: float, reach: float) -> float:
    return float(10 * power[(grid.y - y).abs() < reach][:, (grid.x - x).abs() < reach].max().log10())
