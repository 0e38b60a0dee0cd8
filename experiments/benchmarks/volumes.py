"""An ℓ1 solve on 96³ voxels from eight passes."""

from collections.abc import Iterator

import numpy as np
import torch

import torchsar as ts
from torchsar.simulation.collection import with_noise
from torchsar.simulation.sparse_scenes import passes

from .core import lasso
from .harness import Row, peak_gigabytes

GRID, WEIGHT = ts.Grid((96, 96, 96), (0.27, 0.27, 0.045)), 0.02
_SAMPLES, _POINTS = 256, 300


def scene() -> ts.PhaseHistory:
    """Points over 20 dB, at 10 dB SNR. As in Gotcha, the data hold a scene some times wider than the grid."""
    random, geometry = np.random.default_rng(0), passes(8, 0.4, 0.6, _SAMPLES)
    volume = np.zeros(GRID.shape, np.complex64)
    values = 10 ** random.uniform(-1, 0, _POINTS) * np.exp(2j * np.pi * random.random(_POINTS))
    volume.flat[random.choice(volume.size, _POINTS, replace=False)] = values
    samples = with_noise(ts.operators.Spotlight(geometry, GRID)(torch.from_numpy(volume)), 10, random)
    return ts.PhaseHistory(samples.to(torch.complex64), geometry, header=ts.Header(wavefronts="plane"))


def run() -> Iterator[Row]:
    yield lasso(scene(), GRID, WEIGHT, "96³ voxels, ℓ1", gap=1e-3, most_steps=1500, rounds=1)
    solve = "ts.reconstruct(scene(), 'point', p=1, weight=WEIGHT, grid=GRID)"
    yield Row("peak memory, the same", f"{peak_gigabytes(f'from {__name__} import *; {solve}'):.2f} GB")
