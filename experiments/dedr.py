"""Shkvarko: power maps from a coarse, speckled image, by DEDR and its comparators."""

import statistics
from collections import defaultdict
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageOps
from pydantic import Field, PositiveInt
from scipy.ndimage import gaussian_filter
from torch import Tensor

import torchsar as ts
from torchsar.plotting import drawing
from torchsar.plotting.scale import Scale
from torchsar.simulation.fractional import fields, fractional_sar
from torchsar.solvers.comparators import diffuse
from torchsar.solvers.driver import Progress

from .common import TUNING_SEED, BaseExperiment, Outcome, counted, in_words

_UNSTABLE = ("printed", "no_metric")  # which do best if stopped early
_WEIGHTED = ("l1", "no_projection", "full")
_REACHES = (0.3, 0.45, 0.7, 1.0, 1.5, 2.2, 3.3)  # resolution cells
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
    weights: list[float] = Field(min_length=1)

    def run(self, inputs: list[str], progress: Progress) -> Outcome:
        if len(inputs) > 1:
            raise ts.InputError("this experiment takes one picture")
        scores: dict[str, list[tuple[float, int]]] = defaultdict(list)
        panels, (truth, data) = [], self._draw(inputs, TUNING_SEED)
        choices = {name: [{"reach": each} for each in _REACHES] for name in ("blur", "diffusion")}
        choices |= {name: [{"iterations": each} for each in (1, 2, 4, self.iterations)] for name in _UNSTABLE}
        choices |= {name: [{"weight": each} for each in self.weights] for name in _WEIGHTED}
        settings = {
            name: min(each, key=lambda keys: _error(self._estimate(name, data, keys)[0], truth))
            for name, each in choices.items()
        }
        for seed in counted(range(self.seed, self.seed + self.scenes), progress):
            (truth, data), maps = self._draw(inputs, seed), {}
            for name in ("matched", *choices, "default", "learned"):
                maps[name], steps = self._estimate(name, data, settings.get(name, {}))
                scores[name].append((_error(maps[name], truth), steps))
            panels.append([("scene", truth), *((name, maps[name]) for name in maps if name not in ("l1", "full"))])

        means = {name: statistics.mean(error for error, _ in runs) for name, runs in scores.items()}
        table = [
            {
                "variant": name,
                "RMS error (dB)": round(error, 2),
                "over best blur": round(error / means["blur"], 2),
                "most iterations": max(steps for _, steps in scores[name]),
                "at": in_words(settings.get(name, {})),
            }
            for name, error in means.items()
        ]
        scale = Scale(float(panels[0][0][1].flatten()[::7].quantile(0.99)) * 2, -30)
        return Outcome(
            {"figure": drawing.power_sheet(drawing.in_rows(panels[0], 3), data.grid, scale, 3.6)}, {"errors": table}
        )

    def _draw(self, inputs: list[str], seed: int) -> tuple[Tensor, ts.ComplexImage]:
        truth = _picture(inputs[0], self.size) if inputs else fields(self.size, seed)
        system = self.pick("range_width", "azimuth_width", "snr", "perturbation", "looks")
        return truth, fractional_sar(truth, **system, seed=seed)

    def _estimate(self, name: str, data: ts.ComplexImage, keys: dict[str, Any]) -> tuple[Tensor, int]:
        """The map, and the steps that it took."""
        shared: dict[str, Any] = {"looks": self.looks > 1, "device": self.device}
        if name in ("blur", "diffusion"):
            power, cell = self._estimate("matched", data, {})[0], (self.range_width, self.azimuth_width)
            if name == "diffusion":
                return diffuse(power, cell, keys["reach"]), 0
            return torch.from_numpy(gaussian_filter(power.numpy(), keys["reach"] * np.array(cell))), 0
        if name != "learned":
            shared |= {"variant": "full" if name == "default" else name, "iterations": self.iterations}
        result = ts.reconstruct(data, "learned" if name == "learned" else "dedr", **shared | keys)
        return result.power.cpu(), int(result.iterations)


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
