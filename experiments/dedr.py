"""Shkvarko: power maps from a coarse, speckled image, by DEDR and its comparators."""

import statistics
from collections import defaultdict

import numpy as np
import torch
from PIL import Image, ImageOps
from pydantic import Field, PositiveInt
from scipy.ndimage import gaussian_filter
from torch import Tensor

import torchsar as ts
from torchsar.output import plotting
from torchsar.output.scale import Scale
from torchsar.simulation.fractional import fields, fractional_sar
from torchsar.solvers.driver import Progress

from .common import BaseExperiment, Outcome, counted

_VARIANTS = ("matched", "diffusion", "printed", "no_metric", "l1", "no_projection", "full")
_BLURS = (0.2, 0.3, 0.45, 0.7, 1.0, 1.5, 2.2)  # resolution cells
_DARKEST = 1e-3  # of the peak power: an error in dB means nothing at black pixels


class Experiment(BaseExperiment):
    takes_files = True

    size: int = Field(ge=16)
    range_width: float
    azimuth_width: float
    snr: float
    perturbation: float
    looks: int
    scenes: PositiveInt
    iterations: int

    def run(self, inputs: list[str], progress: Progress) -> Outcome:
        if len(inputs) > 1:
            raise ts.InputError("this experiment takes one picture")
        scores: dict[str, list[tuple[float, int]]] = defaultdict(list)
        panels = []
        system = self.pick("range_width", "azimuth_width", "snr", "perturbation", "looks")
        for seed in counted(range(self.seed, self.seed + self.scenes), progress):
            truth = _picture(inputs[0], self.size) if inputs else fields(self.size, seed)
            data, maps = fractional_sar(truth, **system, seed=seed), {}
            for variant in _VARIANTS:
                result = ts.reconstruct(
                    data, "dedr", variant=variant, looks=self.looks > 1, **self.pick("iterations", "device")
                )
                maps[variant] = result.power.cpu()
                scores[variant].append((_error(maps[variant], truth), int(result.iterations)))
            widths = np.array([self.range_width, self.azimuth_width])
            blurs = [torch.from_numpy(gaussian_filter(maps["matched"].numpy(), cells * widths)) for cells in _BLURS]
            maps["best blur"] = min(blurs, key=lambda blurred: _error(blurred, truth))
            scores["best blur"].append((_error(maps["best blur"], truth), 0))
            panels.append([("scene", truth), *maps.items()])

        means = {name: statistics.mean(error for error, _ in runs) for name, runs in scores.items()}
        table = [
            {
                "variant": name,
                "RMS error (dB)": round(error, 2),
                "over best blur": round(error / means["best blur"], 2),
                "most iterations": max(steps for _, steps in scores[name]),
            }
            for name, error in means.items()
        ]
        scale = Scale(float(panels[0][0][1].flatten()[::7].quantile(0.99)) * 2, -30)
        return Outcome(
            {"figure": plotting.power_sheet(plotting.in_rows(panels[0], 3), data.grid, scale, 3.6)}, {"errors": table}
        )


def _error(power: Tensor, truth: Tensor) -> float:
    return ts.metrics.log_error_db(power.clamp(min=1e-3 * float(truth.min())), truth)


def _picture(path: str, size: int) -> Tensor:
    try:
        with Image.open(path) as file:
            grey = ImageOps.contain(file.convert("F"), (size, size))
    except (OSError, ValueError, Image.DecompressionBombError) as error:
        raise ts.InputError(f"{path}: cannot read it as a picture ({error})") from None
    power = torch.from_numpy(np.array(grey, dtype=float)).flip(0).square()  # a picture's first row is its top
    if not power.max() > 0:
        raise ts.InputError(f"{path}: the picture is all black")
    return (power / power.max()).clamp(min=_DARKEST)
