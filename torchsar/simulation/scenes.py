"""Random scenes on a pixel grid, and the aperture that sees a given share of their spectrum."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsar.geometry import Geometry, Grid
from torchsar.geometry.ranges import SPEED_OF_LIGHT
from torchsar.simulation.collection import circular_aperture

_CENTER_FREQUENCY = 10e9


def square_band(resolution: float, samples: int) -> Geometry:
    """An aperture at 10 GHz, level with the ground, with one resolution on both axes and `samples` on each."""
    bandwidth = SPEED_OF_LIGHT / (2 * resolution)
    half_angle = math.degrees(bandwidth / _CENTER_FREQUENCY) / 2
    return circular_aperture(
        center_frequency=_CENTER_FREQUENCY,
        bandwidth=bandwidth,
        azimuth=(-half_angle, half_angle),
        elevation=0,
        pulses=samples,
        frequencies=samples,
    )


def points_and_square(size: int, seed: int, points: int = 7) -> Tensor:
    """Bright points around one dimmer square, with a random phase at every pixel."""
    random = np.random.default_rng(seed)
    magnitude, side = np.zeros((size, size)), random.integers(size // 5, size * 3 // 8 + 1)
    row, column = random.integers(1, size - side, 2)
    magnitude[row : row + side, column : column + side] = random.uniform(0.3, 0.7)
    magnitude.flat[random.choice(np.flatnonzero(magnitude == 0), points, replace=False)] = random.uniform(
        0.7, 1, points
    )
    return with_random_phase(magnitude, random)


def terrain(size: int, seed: int, points: int = 7) -> Tensor:
    """Bright points on flat regions of irregular outline, none of them empty, with a random phase at every pixel."""
    from scipy.ndimage import gaussian_filter  # slow to import

    random = np.random.default_rng(seed)
    relief = gaussian_filter(random.normal(size=(size, size)), size / 8, mode="wrap")
    magnitude = np.array([0.04, 0.15, 0.35])[np.digitize(relief, np.quantile(relief, [0.2, 0.75]))]
    magnitude.flat[random.choice(size**2, points, replace=False)] = random.uniform(0.7, 1, points)
    return with_random_phase(magnitude, random)


def scattered_points(size: int, seed: int) -> Tensor:
    """Points on 4% of the pixels, with amplitudes spread over 20 dB and random phases."""
    random, magnitude = np.random.default_rng(seed), np.zeros((size, size))
    count = max(1, size**2 // 25)
    magnitude.flat[random.choice(size**2, count, replace=False)] = 10 ** random.uniform(-1, 0, count)
    return with_random_phase(magnitude, random)


def smooth_patches(geometry: Geometry, grid: Grid, seed: int, count: int = 4) -> Tensor:
    """Rectangles that each have one complex value at the baseband of `geometry`, as flat plates do."""
    random, scene = np.random.default_rng(seed), np.zeros(grid.shape, complex)
    for _ in range(count):
        height, width = (random.integers(2, side // 3 + 1) for side in grid.shape)
        row, column = random.integers(0, grid.shape[0] - height), random.integers(0, grid.shape[1] - width)
        scene[row : row + height, column : column + width] = random.uniform(0.3, 1) * np.exp(
            2j * math.pi * random.random()
        )
    kx, ky, _ = geometry.wavevectors.flatten(1).mean(1)
    return torch.from_numpy(scene) * torch.exp(-1j * (kx * grid.x + ky * grid.y[:, None]))


def with_random_phase(magnitude: np.ndarray, random: np.random.Generator) -> Tensor:
    """A complex scene of this magnitude."""
    return torch.from_numpy(magnitude * np.exp(2j * math.pi * random.random(magnitude.shape)))
