"""An ℓ1 solve on 96³ voxels."""

from collections.abc import Iterator

import numpy as np
import torch

import torchsar as ts
from torchsar.simulation.collection import with_noise
from torchsar.simulation.sparse_scenes import passes

from .core import lasso
from .harness import Row, peak_gigabytes

WEIGHT = 0.02
_POINTS = 300
# Passes, pulses and frequencies of each, the layers' spacing, and how near to the optimum both must come.
_CASES = {"64 passes": (64, 96, 0.4, 1e-4), "8 passes": (8, 256, 0.045, 1e-2)}


def scene(case: str) -> tuple[ts.PhaseHistory, ts.Grid]:
    """Points over 20 dB, at 10 dB SNR, in a grid that is as high as the passes leave unambiguous."""
    (count, samples, step, _), random = _CASES[case], np.random.default_rng(0)
    geometry, grid = passes(count, 0.4, 0.6, samples), ts.Grid((96, 96, 96), (0.27, 0.27, step))
    volume = np.zeros(grid.shape, np.complex64)
    values = 10 ** random.uniform(-1, 0, _POINTS) * np.exp(2j * np.pi * random.random(_POINTS))
    volume.flat[random.choice(volume.size, _POINTS, replace=False)] = values
    echoes = with_noise(ts.operators.Spotlight(geometry, grid)(torch.from_numpy(volume)), 10, random)
    return ts.PhaseHistory(echoes.to(torch.complex64), geometry, header=ts.Header(wavefronts="plane")), grid


def run() -> Iterator[Row]:
    for case, (*_, gap) in _CASES.items():
        yield lasso(*scene(case), WEIGHT, f"96³ voxels, {case}, ℓ1", gap=gap, most_steps=400, rounds=1)
    solve = "data, grid = scene('64 passes'); ts.reconstruct(data, 'point', p=1, weight=WEIGHT, grid=grid)"
    yield Row("peak memory, 96³ voxels", f"{peak_gigabytes(f'from {__name__} import *; {solve}'):.2f} GB")
