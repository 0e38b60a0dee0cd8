"""Random sparse scenes with their data, grid and truth: as a volume, as a stack, and as a strip."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.data import ComplexImage, Header, PhaseHistory, RawEchoes
from torchsar.data.bands import Band
from torchsar.geometry import Geometry, Grid, StripmapRadar
from torchsar.geometry.ranges import SPEED_OF_LIGHT
from torchsar.simulation.collection import circular_aperture, simulate, with_noise
from torchsar.simulation.scatterers import Scatterers
from torchsar.simulation.scenes import with_random_phase
from torchsar.simulation.stripmap import stripmap_echoes

_CARRIER, _RESOLUTION, _SPACING, _ELEVATION = 10e9, 0.375, 0.3, 15.0
_PASSES = 8
STACK_KZ = (0.0, 0.13, 0.21, 0.38, 0.47, 0.62, 0.79, 0.88)
"""Of eight images with uneven baselines, in rad/m."""


def passes(count: int, resolution: float, height_resolution: float, samples: int) -> Geometry:
    """Arcs at 10 GHz and at evenly spaced elevations, as one collection with `samples` pulses in each."""
    bandwidth = SPEED_OF_LIGHT / (2 * resolution)
    half_angle = math.degrees(bandwidth / _CARRIER) / 2
    span = math.degrees(SPEED_OF_LIGHT / (2 * _CARRIER * height_resolution)) * math.cos(math.radians(_ELEVATION))
    arcs = circular_aperture(
        center_frequency=_CARRIER,
        bandwidth=bandwidth,
        azimuth=(-half_angle, half_angle),
        elevation=(_ELEVATION + span * ((np.arange(count) + 0.5) / count - 0.5)).tolist(),
        pulses=samples,
        frequencies=samples,
    )
    return Geometry(arcs.frequencies, arcs.positions.flatten(0, 1))


def observe_volume(size: int, seed: int, snr: float, missing_pulses: float) -> tuple[PhaseHistory, Grid, Tensor]:
    """Points and short edges, from eight passes that resolve two layers as one."""
    random, grid = np.random.default_rng(seed), Grid((2 * _PASSES, size, size), _SPACING)
    magnitude = _points(grid.shape, size**2 // 16, random)
    for _ in range(size // 4):
        corner, axis = [slice(at, at + 1) for at in random.integers(grid.shape)], random.integers(3)
        corner[axis] = slice(corner[axis].start, corner[axis].start + random.integers(3, 8))
        magnitude[*corner] = random.uniform(0.2, 0.6)
    truth, geometry = with_random_phase(magnitude, random), passes(_PASSES, _RESOLUTION, 2 * _SPACING, size)
    scene = Scatterers.on_grid(truth, grid)
    return simulate(scene, geometry, snr=snr, missing_pulses=missing_pulses, seed=seed), grid, truth


def observe_stack(size: int, seed: int, snr: float, missing_pulses: float) -> tuple[ComplexImage, Grid, Tensor]:
    """Level ground, and the walls of buildings that lay over onto it."""
    if missing_pulses:
        raise InputError("missing_pulses needs phase history or raw echoes, but data=stack has formed images")
    random, grid = np.random.default_rng(seed), Grid((24, size, size), (1.0, 1.0, 2.0))
    magnitude, ground = np.zeros(grid.shape), random.integers(2, 8)
    magnitude[ground] = random.uniform(0.3, 0.6)
    for _ in range(size // 5):
        (top, foot), (width, height) = random.integers(size, size=2), random.integers((3, 5), (size // 3 + 1, 16))
        storeys = np.arange(1, min(height, foot) + 1)
        magnitude[ground + storeys, top : top + width, foot - storeys] = random.uniform(0.5, 1)
    truth = with_random_phase(magnitude, random)
    images = torch.stack([(truth * (1j * kz * grid.z).exp()[:, None, None]).sum(0) for kz in STACK_KZ])
    return ComplexImage(with_noise(images, snr, random), 1.0, Band(), header=Header(kz=STACK_KZ)), grid, truth


def small_radar(size: int, doppler_centroid: float = 0.0) -> StripmapRadar:
    """An airborne one whose chirp and aperture are each about `size` samples long, and 80% of its rates wide."""
    sampling_rate, prf, velocity = 60e6, 200.0, 100.0
    return StripmapRadar(
        carrier=_CARRIER,
        chirp_rate=0.8 * sampling_rate**2 / size,
        pulse_length=size / sampling_rate,
        sampling_rate=sampling_rate,
        prf=prf,
        velocity=velocity,
        near_range=size * 2 * velocity**2 * _CARRIER / (0.8 * prf**2 * SPEED_OF_LIGHT),
        doppler_centroid=doppler_centroid,
        doppler_bandwidth=0.8 * prf,
    )


def observe_strip(size: int, seed: int, snr: float, missing_pulses: float) -> tuple[RawEchoes, Grid, Tensor]:
    """Points, in a record that holds all of their echoes."""
    random, radar, shape = np.random.default_rng(seed), small_radar(size), (5 * size // 2, 2 * size)
    whole = radar.grid(*shape)
    grid = Grid(size, whole.spacing, whole.center)
    truth = with_random_phase(_points(grid.shape, size**2 // 50, random), random)
    scene = Scatterers.on_grid(truth, grid)
    return stripmap_echoes(scene, radar, shape, snr=snr, missing_pulses=missing_pulses, seed=seed), grid, truth


def _points(shape: tuple[int, ...], count: int, random: np.random.Generator) -> np.ndarray:
    """Their magnitudes, over 20 dB."""
    magnitude = np.zeros(shape)
    magnitude.flat[random.choice(magnitude.size, count, replace=False)] = 10 ** random.uniform(-1, 0, count)
    return magnitude
