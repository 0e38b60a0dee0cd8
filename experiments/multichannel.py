"""Ramakrishnan, Ertin and Moses: interferometric phase and height, enhanced apart and together."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from pydantic import Field
from torch import Tensor

import torchsar as ts
from torchsar.analysis.interferometry import Baseline, relative_phase
from torchsar.linalg.complex import wrap
from torchsar.measurements.options import choose_device
from torchsar.output import plotting
from torchsar.output.scale import Scale
from torchsar.regularizers import GroupLp, Lp
from torchsar.simulation.collection import complex_noise
from torchsar.solvers.driver import Progress
from torchsar.solvers.speckle import local_maxima

from .common import BaseExperiment, Outcome, Table, counted

_METHODS = ("matched", "independent", "gradient", "newton", "group")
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
        noise = complex_noise((self.draws, *echoes.shape), np.random.default_rng(self.seed)) * math.sqrt(
            echoes[0].numel()
        )
        table: Table = []
        shown: dict[str, Tensor] = {}
        for snr, name in counted([(snr, name) for snr in self.snr for name in _METHODS], progress):
            samples = (echoes + noise / 10 ** (snr / 20)).to(choose_device(self.device), torch.complex64)
            images = self._enhance(name, operator, samples).cpu()
            table.append({"SNR (dB)": snr, "method": name, **self._score(images, baseline, name == "matched")})
            shown.setdefault(name, images[0])
        return Outcome({"figure": self._images(shown), "errors": _curves(table)}, {"errors": table})

    def _enhance(self, name: str, operator: ts.operators.Spotlight, samples: Tensor) -> Tensor:
        if name == "matched":
            return operator.adjoint(samples) / samples[0, 0].numel()
        loop: dict[str, Any] = {"iterations": 150, "tolerance": 1e-3}
        penalty = (GroupLp if name == "group" else Lp)(self.p, self.weight)
        kind = {"gradient": ts.solvers.JointDescent, "newton": ts.solvers.LagrangeNewton}.get(name, ts.solvers.IRLS)
        return kind(penalty, **loop)(
            operator if name == "independent" else ts.operators.Stacked(operator, 2), samples
        ).image

    def _score(self, images: Tensor, baseline: Baseline, peaks_only: bool) -> dict[str, float]:
        """Means over the draws, each with the half-width of its 95% interval. Errors are absolute."""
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
        row = {}
        for name, values in figures.items():
            row[name] = round(float(values.mean()), 3)
            row[f"± {name.split(' (')[0]}"] = round(_CONFIDENCE * float(values.std()) / math.sqrt(len(values)), 3)
        return row

    def _images(self, shown: dict[str, Tensor]) -> Figure:
        figure, axes = plotting.new_figure(len(shown), 3, self.grid.extent[1] / self.grid.extent[0], 4.0)
        scale, key = Scale(1.0, -30), plotting.colour_key(-math.pi / 4, math.pi / 4, "rainbow")
        for row, (name, images) in zip(axes, shown.items(), strict=True):
            power = images.abs().square()
            for channel in (0, 1):
                picture = plotting.show_power(
                    row[channel], (f"{name}, channel {channel}", power[channel]), self.grid, scale
                )
            plotting.show_hue(
                row[2], ("relative phase", power.amin(0)), relative_phase(images)[0], self.grid, scale, key
            )
        plotting.add_colour_bar(figure, picture, axes[:, :2], scale)
        figure.colorbar(key, ax=axes[:, 2], label="rad", aspect=25)
        return figure


def _curves(table: Table) -> Figure:
    figure, (axes,) = plotting.new_figure(1, 3, 0.8, 4.0)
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
