"""Resolution in height: two points that lie over each other, from eight passes and from a stack of eight images."""

import math
from collections.abc import Callable
from itertools import product

import numpy as np
import torch
from matplotlib.figure import Figure
from pydantic import PositiveInt
from torch import Tensor

import torchsar as ts
from torchsar.geometry.volume_limits import height_resolution
from torchsar.measurements.voxels import stack_limits
from torchsar.plotting import drawing
from torchsar.simulation.collection import complex_noise, with_noise
from torchsar.simulation.sparse_scenes import STACK_KZ, passes
from torchsar.solvers.driver import Progress

from .common import BaseExperiment, Outcome, Table, counted, without_doubts

_LAYERS_PER_CELL, _ON_LAYERS, _DIP, _PATCH = 8, 10, 0.5, 9


def pair_in_height(
    separation: float, snr: float, seed: int, phase: float | None = None
) -> tuple[ts.PhaseHistory, ts.Grid, list[float]]:
    """Two equal points at one range, `separation` height resolutions apart and between the voxels; and their heights.

    `phase` is that between their echoes in the middle of the aperture, by default at random.
    """
    random, geometry = np.random.default_rng(seed), passes(8, 0.4, 1.0, 16)
    cell, middle = height_resolution(geometry), geometry.wavevectors.flatten(1).mean(1)
    grid = ts.Grid((5 * _LAYERS_PER_CELL, 8, 12), (0.2, 0.25, cell / _LAYERS_PER_CELL))
    heights = cell * (random.uniform(-0.2, 0.2) + separation * np.array([-0.5, 0.5]))
    places = np.stack([-heights * float(middle[2] / middle[0]), 0 * heights, heights], 1)
    places[:, :2] += random.uniform(-0.1, 0.1, 2)
    amplitudes = np.exp([0, 1j * (random.uniform(0, 2 * math.pi) if phase is None else phase)])
    data = ts.simulation.simulate(ts.simulation.Scatterers(places, amplitudes), geometry, snr=snr, seed=seed)
    return data, grid, heights.tolist()


def pair_on_voxels(separation: float, snr: float, seed: int) -> tuple[ts.PhaseHistory, ts.Grid, list[float]]:
    """The same for two points on voxels, of which one is straight above the other."""
    random, geometry = np.random.default_rng(seed), passes(8, 0.4, 1.0, 16)
    step, layers = height_resolution(geometry) / _ON_LAYERS, round(separation * _ON_LAYERS)
    heights = [step * each for each in (-(layers // 2), layers - layers // 2)]
    scene = ts.simulation.Scatterers([[0, 0, each] for each in heights], np.exp([0, 2j * math.pi * random.random()]))
    grid = ts.Grid((5 * _ON_LAYERS, 8, 12), (0.25, 0.25, step))
    return ts.simulation.simulate(scene, geometry, snr=snr, seed=seed), grid, heights


def is_separated(result: ts.Reconstruction, heights: list[float]) -> bool:
    """Whether the volume's profile in height shows both."""
    return _has_both(result.power.sum((-2, -1)), result.grid.z, heights)


def _has_both(profile: Tensor, z: Tensor, heights: list[float]) -> bool:
    """Its two highest peaks each lie within a third of their distance of a height, with a dip of 3 dB between them."""
    values, places = profile.cpu().numpy(), z.numpy()
    values = np.convolve(values, [0.25, 0.5, 0.25], "same")  # a point between layers is shared by them
    peaks = np.flatnonzero((values > np.r_[0, values[:-1]]) & (values >= np.r_[values[1:], 0]))
    if len(peaks) < 2:
        return False
    low, high = sorted(peaks[np.argsort(values[peaks])[-2:]])
    is_near = np.abs(places[[low, high]] - heights).max() < (heights[1] - heights[0]) / 3
    return bool(is_near and values[low:high].min() < _DIP * values[[low, high]].min())


class Experiment(BaseExperiment):
    separations: list[float]
    snr: float
    draws: PositiveInt

    @without_doubts()
    def run(self, inputs: list[str], progress: Progress) -> Outcome:
        methods = {"matched": ts.methods.Matched(), "point": ts.methods.Point(), "tuned": ts.methods.Point(tune=True)}
        pairs: dict[str, Callable[..., tuple[ts.PhaseHistory, ts.Grid, list[float]]]] = {
            "on_voxels": pair_on_voxels,
            "between_voxels": pair_in_height,
        }
        tables: dict[str, Table] = {
            name: [{"separation": each, **dict.fromkeys(methods, 0.0)} for each in self.separations] for name in pairs
        }
        trials = [(pairs[name], row, draw) for name in pairs for row, draw in product(tables[name], range(self.draws))]
        for pair, row, draw in counted(trials, progress):
            data, grid, heights = pair(row["separation"], self.snr, self.seed + draw)
            for name, method in methods.items():
                result = ts.reconstruct(data, method, grid=grid, device=self.device)
                row[name] = round(row[name] + is_separated(result, heights) / self.draws, 3)
        tables["stack"] = [self._stack(each, methods | {"capon": ts.methods.Capon()}) for each in self.separations]
        return Outcome({"separated": _plot(**tables)}, tables)

    def _stack(self, separation: float, methods: dict[str, ts.methods.Method]) -> dict[str, float]:
        """The share of a patch's pixels that show both. Each has phases of its own, as Capon needs."""
        random, cell = np.random.default_rng(self.seed), stack_limits(STACK_KZ)[0]
        heights = [cell * separation * each for each in (-0.5, 0.5)]
        phases = complex_noise((2, _PATCH, _PATCH), random).sgn()
        steering = torch.exp(1j * torch.outer(torch.tensor(STACK_KZ), torch.tensor(heights))).to(phases)
        images = with_noise(torch.einsum("nk,krc->nrc", steering, phases), self.snr, random)
        stack, row = ts.ComplexImage(images, 1.0, ts.Band(), header=ts.Header(kz=STACK_KZ)), {"separation": separation}
        for name, method in methods.items():
            result = ts.reconstruct(stack, method, grid={"spacing": cell / _LAYERS_PER_CELL}, device=self.device)
            found = [_has_both(each, result.grid.z, heights) for each in result.power.flatten(1).T]
            row[name] = round(float(np.mean(found)), 2)
        return row


def _plot(**tables: Table) -> Figure:
    figure, (row,) = drawing.new_figure(1, len(tables), 0.7)
    for axes, (title, table) in zip(row, tables.items(), strict=True):
        for name in list(table[0])[1:]:
            axes.plot([each["separation"] for each in table], [each[name] for each in table], marker="o", label=name)
        axes.set(title=title, xlabel="separation (height resolutions)", ylabel="share that is separated")
        axes.legend()
    return figure
