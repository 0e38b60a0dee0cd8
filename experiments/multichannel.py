"""Ramakrishnan, Ertin and Moses: interferometric phase and height, enhanced apart and together."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from matplotlib.figure import Figure
from pydantic import Field
from torch import Tensor

import torchsar as ts
from torchsar.core.filters import local_maxima
from torchsar.linalg.complex import wrap
from torchsar.measurements.settings import choose_device
from torchsar.operators import LinearOperator
from torchsar.plotting import drawing
from torchsar.plotting.scale import Scale
from torchsar.products.interferometry import Baseline, relative_phase
from torchsar.regularizers import GroupLp, Lp
from torchsar.simulation.collection import complex_noise
from torchsar.solvers.driver import Progress

from .common import TUNING_SEED, BaseExperiment, Outcome, Table, counted, in_words, tuned

_METHODS = ("matched", "independent", "gradient", "newton", "group")
_TUNING_DRAWS = 30
_KEPT = 0.01  # of the true amplitude
_CONFIDENCE = 1.96  # standard errors in a 95% interval


class Experiment(BaseExperiment):
    draws: int = Field(ge=2)
    snr: list[float] = Field(min_length=1)
    elevations: tuple[float, float]
    bandwidth: float
    span: float
    points: list[tuple[float, float, float]] = Field(min_length=1)
    shape: tuple[int, int]
    spacing: tuple[float, float]
    weight: float
    p: float
    weights: list[float] = Field(min_length=1)
    exponents: list[float] = Field(min_length=1)
    iterations: int
    pair_snr: list[float] = Field(min_length=1)
    separation: float = Field(gt=0, le=2)

    @property
    def grid(self) -> ts.Grid:
        return ts.Grid(self.shape, self.spacing)

    def run(self, inputs: list[str], progress: Progress) -> Outcome:
        geometry = ts.simulation.circular_aperture(
            bandwidth=self.bandwidth,
            azimuth=(-self.span / 2, self.span / 2),
            elevation=self.elevations,
            pulses=48,
            frequencies=32,
        )
        baseline, operator = Baseline.of(geometry), ts.operators.Spotlight(geometry, self.grid)
        if baseline is None:
            raise ts.InputError("the two elevations must differ")
        echoes = ts.simulation.Scatterers(self.points, np.ones(len(self.points))).echoes(geometry)
        table: Table = []
        shown: dict[str, Tensor] = {}

        def solve(name: str, snr: float, seed: int, penalty: dict[str, float]) -> Tensor:
            samples = self._noisy(echoes.expand(self._count(seed), -1, -1, -1), snr, seed)
            return self._enhance(name, operator, samples, penalty)

        def phase_error(name: str, snr: float, seed: int, penalty: dict[str, float]) -> float:
            return self._score(solve(name, snr, seed, penalty), baseline, name == "matched")["phase error (rad)"]

        for snr, name in counted([(snr, name) for snr in self.snr for name in _METHODS], progress):
            images = solve(name, snr, self.seed, self.pick("weight", "p"))
            table.append({"SNR (dB)": snr, "method": name, **self._score(images, baseline, name == "matched")})
            if name not in shown:
                shown[name], best = images[0], self._tune(name, partial(phase_error, name, snr, TUNING_SEED))
                table[-1] |= {"tuned (rad)": phase_error(name, snr, self.seed, best), "at": in_words(best)}
        tables = {"errors": table, "pairs": self._pairs(geometry, baseline, progress)}
        return Outcome({"figure": self._images(shown), "errors": _curves(table)}, tables)

    def _count(self, seed: int) -> int:
        return min(self.draws, _TUNING_DRAWS) if seed == TUNING_SEED else self.draws

    def _tune(self, name: str, error: Callable[[dict[str, float]], float]) -> dict[str, float]:
        return {} if name == "matched" else tuned(error, weight=self.weights, p=self.exponents)

    def _noisy(self, echoes: Tensor, snr: float, seed: int) -> Tensor:
        noise = complex_noise(echoes.shape, np.random.default_rng(seed)) * math.sqrt(echoes.shape[-2:].numel())
        return (echoes + noise / 10 ** (snr / 20)).to(choose_device(self.device), torch.complex64)

    def _enhance(self, name: str, operator: LinearOperator, samples: Tensor, penalty: dict[str, float]) -> Tensor:
        if name == "matched":
            return operator.adjoint(samples).cpu() / samples[0, 0].numel()
        regularizer = (GroupLp if name == "group" else Lp)(penalty["p"], penalty["weight"])
        kind = {"gradient": ts.solvers.JointDescent, "newton": ts.solvers.LagrangeNewton}.get(name, ts.solvers.IRLS)
        operator = operator if name == "independent" else ts.operators.Stacked(operator, 2)
        return kind(regularizer, iterations=self.iterations, tolerance=1e-3)(operator, samples).image.cpu()

    def _pairs(self, geometry: ts.Geometry, baseline: Baseline, progress: Progress) -> Table:
        """Two scatterers within one range cell, at random heights and phases: the error of each one's phase."""
        grid = ts.Grid((8, 24), (geometry.resolution[0] / 4, geometry.resolution[1] / 2))
        operator, gap = ts.operators.Spotlight(geometry, grid), self.separation * geometry.resolution[0]

        def draw(snr: float, seed: int) -> tuple[Tensor, Tensor, Tensor]:
            random, count = np.random.default_rng([seed, 1]), self._count(seed)
            along = torch.from_numpy(random.uniform(-0.1, 0.1, (count, 1)) + np.array([-gap, gap]) / 2)
            heights = torch.from_numpy(random.uniform(-1, 1, (count, 2)) / abs(baseline.radians_per_metre))
            places = torch.nn.functional.pad(along[..., None], (0, 2)) + heights[..., None] * baseline.layover
            phases = np.exp(2j * np.pi * random.random((count, 2)))
            echoes = [ts.simulation.Scatterers(*each).echoes(geometry) for each in zip(places, phases, strict=True)]
            return self._noisy(torch.stack(echoes), snr, seed), along, heights * baseline.radians_per_metre

        def errors(name: str, case: tuple[Tensor, Tensor, Tensor], penalty: dict[str, float]) -> Tensor:
            samples, along, truth = case
            images = self._enhance(name, operator, samples, penalty)
            is_near = (grid.x - along[..., None]).abs() < gap / 2
            products = (images[:, 1] * images[:, 0].conj())[:, None, grid.y.abs() < 0.6 * grid.spacing[1]].sum(2)
            return wrap((products * is_near).sum(-1).angle() - truth).abs().mean(1)

        def mean_error(name: str, case: tuple[Tensor, Tensor, Tensor], penalty: dict[str, float]) -> float:
            return float(errors(name, case, penalty).mean())

        table: Table = []
        for snr, name in counted([(snr, name) for snr in self.pair_snr for name in _METHODS], progress):
            best = self._tune(name, partial(mean_error, name, draw(snr, TUNING_SEED)))
            figures = _means({"phase error (rad)": errors(name, draw(snr, self.seed), best)})
            table.append({"SNR (dB)": snr, "method": name, **figures, "at": in_words(best)})
        return table

    def _score(self, images: Tensor, baseline: Baseline, peaks_only: bool) -> dict[str, float]:
        """Errors are absolute."""
        truth, grid = torch.tensor(self.points, dtype=torch.float64), self.grid
        apparent = truth - truth[:, 2:] * baseline.layover
        pixels = [[int((grid.y - y).abs().argmin()), int((grid.x - x).abs().argmin())] for x, y, _ in apparent]
        kept = images.abs() > _KEPT
        if peaks_only:  # the matched filter has summed each echo already, and its other pixels would add only noise
            images = images * local_maxima(images.abs().sum(1, keepdim=True), baseline.reach(grid))
        found = torch.stack([torch.stack([baseline.locate(draw, grid, pixel) for pixel in pixels]) for draw in images])
        figures = {
            "phase error (rad)": wrap(found[..., 4] - truth[:, 2] * baseline.radians_per_metre).abs().mean(1),
            "height error (m)": (found[..., 2] - truth[:, 2]).abs().mean(1),
            "pixels in both": kept.all(1).sum((1, 2)).double(),
            "pixels in one": (kept[:, 0] != kept[:, 1]).sum((1, 2)).double(),
        }
        return _means(figures)

    def _images(self, shown: dict[str, Tensor]) -> Figure:
        figure, axes = drawing.new_figure(len(shown), 3, self.grid.extent[1] / self.grid.extent[0], 4.0)
        scale, key = Scale(1.0, -30), drawing.colour_key(-math.pi / 4, math.pi / 4, "rainbow")
        for row, (name, images) in zip(axes, shown.items(), strict=True):
            power = images.abs().square()
            for channel in (0, 1):
                picture = drawing.show_power(
                    row[channel], (f"{name}, channel {channel}", power[channel]), self.grid, scale
                )
            drawing.show_hue(
                row[2], ("relative phase", power.amin(0)), relative_phase(images)[0], self.grid, scale, key
            )
        drawing.add_colour_bar(figure, picture, axes[:, :2], scale)
        figure.colorbar(key, ax=axes[:, 2], label="rad", aspect=25)
        return figure


def _means(figures: dict[str, Tensor]) -> dict[str, float]:
    """Over the draws, each with the half-width of its 95% interval."""
    row = {}
    for name, values in figures.items():
        row[name] = round(float(values.mean()), 3)
        row[f"± {name.split(' (')[0]}"] = round(_CONFIDENCE * float(values.std()) / math.sqrt(len(values)), 3)
    return row


def _curves(table: Table) -> Figure:
    figure, (axes,) = drawing.new_figure(1, 3, 0.8, 4.0)
    for each, column in zip(axes, ("phase error (rad)", "height error (m)", "pixels in one"), strict=True):
        for name in _METHODS[column == "pixels in one" :]:
            rows = sorted((row for row in table if row["method"] == name), key=lambda row: row["SNR (dB)"])
            snr, mean, margin = (
                [row[key] for row in rows] for key in ("SNR (dB)", column, f"± {column.split(' (')[0]}")
            )
            each.errorbar(snr, mean, margin, label=name, capsize=3, marker=".", color=f"C{_METHODS.index(name)}")
        each.set(xlabel="peak SNR (dB)", ylabel=column)
    axes[0].legend()
    return figure
