"""Random terrain in several channels: what the pair network is trained on."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from torchsar.data import ComplexImage
from torchsar.data.bands import Band
from torchsar.simulation.hard_cases import random_bands, with_reflectors, with_relief
from torchsar.simulation.random_radars import INSIDE, MARGIN, speckled
from torchsar.simulation.terrain import Terrain, fractal, log_uniform, random_terrain


class ChannelScene(NamedTuple):
    """The clutter's covariance (rows, columns, channels, channels), and a vector for each of the terrain's points."""

    clutter: np.ndarray
    points: np.ndarray
    phase: np.ndarray | None = None
    """That of the first channel over the second, if it has fringes."""


def observe_channels(random: np.random.Generator, size: int) -> tuple[ComplexImage, Tensor]:
    """An image of two to four channels, and its true covariance."""
    terrain, bands = _terrain(random, size + 2 * MARGIN), random_bands(random, 0.62)
    bands = (Band(), Band()) if random.random() < 0.1 else bands
    terrain = with_reflectors(random, terrain, 20, 50) if random.random() < 0.3 else terrain
    scene = (_two_dates if random.random() < 0.62 else _polarizations)(random, terrain)
    shape, channels = terrain.clutter.shape, scene.points.shape[1]

    white = speckled(random, np.ones((*shape, channels, 1)))
    spectra = scipy.fft.fft2((np.linalg.cholesky(scene.clutter) @ white)[..., 0].transpose(2, 0, 1))
    truth = scene.clutter.transpose(2, 3, 0, 1).copy()
    if scene.phase is not None:
        shared = _shared_band(scene.phase, bands)
        truth[0, 1], truth[1, 0] = shared * truth[0, 1], shared * truth[1, 0]
    vectors = scene.points * np.sqrt(terrain.powers)[:, None]
    vectors = vectors * np.exp(2j * np.pi * random.random((len(vectors), 1)))
    down, across = (np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(shape[0]), each)) for each in terrain.places.T)
    for first, own in enumerate(vectors.T):
        spectra[first] += (down * own) @ across.T
        for second, other in enumerate(vectors.T):
            truth[first, second] += replace(terrain, clutter=truth[0, 0], powers=own * other.conj()).points
    response = np.outer(*(band.response(shape[0]).numpy() for band in bands[::-1]))
    images = scipy.fft.ifft2(spectra * response)[INSIDE].astype(np.complex64)
    return ComplexImage(images, 1.0, bands), torch.from_numpy(truth[INSIDE].astype(np.complex64))


def with_made_up_channels(random: np.random.Generator, scene: np.ndarray) -> np.ndarray:
    """Two or three channels that share a real scene's scatterers, each a little changed, over speckle of their own."""
    from scipy.ndimage import gaussian_filter  # slow to import

    channels, intensity = 2 if random.random() < 0.7 else 3, abs(scene) ** 2
    logs = gaussian_filter(np.log(intensity + 1e-9), log_uniform(random, 1.5, 6))
    is_polarimetric = channels > 2 or random.random() < 0.2

    def field(spread: float) -> np.ndarray:
        return spread * fractal(random, scene.shape, random.uniform(0.5, 2.5))

    spread = log_uniform(random, 0.2, 1.0) if is_polarimetric else log_uniform(random, 0.05, 0.45)
    changes = np.stack([speckled(random, np.full(scene.shape, spread**2)) for _ in range(channels)])
    patchy = np.stack([field(spread * random.uniform(0, 0.6)) + 1j * field(spread * random.random()) for _ in changes])
    shares = 10 ** random.uniform(-0.7, 0, (channels, 1, 1)) if is_polarimetric else 1
    stable = (1 + np.exp(-random.uniform(0, 1.2) * (logs - logs.mean()) + field(random.uniform(0, 1.5)) - 1)) ** -0.5
    shared = scene * stable * (shares * np.exp(patchy) + changes)
    ground = np.exp(random.uniform(0.2, 0.9) * (logs - logs.mean()).clip(0) + np.minimum(logs, logs.mean()))
    own = ground * log_uniform(random, 0.04, 1.2) + np.exp(logs) * (1 - stable**2)
    return (shared + np.stack([speckled(random, own) for _ in changes])).astype(np.complex64)


def _terrain(random: np.random.Generator, side: int) -> Terrain:
    terrain = random_terrain(random, (side, side), log_uniform(random, 0.7, 2), plain=random.random() < 0.35)
    return with_relief(random, terrain) if random.random() < 0.15 else terrain


def _property(random: np.random.Generator, terrain: Terrain) -> np.ndarray:
    """A field of about unit spread: it follows the brightness, or has its edges, or has its own, or is smooth."""
    shape, levels = terrain.clutter.shape, np.log(terrain.clutter / np.median(terrain.clutter))
    other = np.log(random_terrain(random, shape, log_uniform(random, 1, 3), plain=True).clutter)
    fields = [
        np.tanh(levels / 2) * 1.5,
        np.sin(levels * log_uniform(random, 0.5, 4) + random.uniform(0, 7)),
        np.tanh(other - np.median(other)),
        fractal(random, shape, random.uniform(1, 3)),
    ]
    shares = random.dirichlet([0.5, 0.5, 0.3, 0.25]) ** 0.5 * random.choice([-1, 1], 4)
    return np.tensordot(shares, fields, 1)


def _two_dates(random: np.random.Generator, terrain: Terrain) -> ChannelScene:
    """Water loses its coherence, and bright ground tends to keep it."""
    shape, levels = terrain.clutter.shape, np.log(terrain.clutter / np.median(terrain.clutter))
    odds = random.normal(0.2, 1.6) + random.uniform(0, 2) * _property(random, terrain)
    odds += random.uniform(0.3, 1.4) * levels.clip(-5, 4) * (random.random() < 0.65)
    coherence = random.uniform(0.9, 0.995) / (1 + np.exp(-odds))
    if not terrain.water.all():
        coherence[terrain.water] = 0.005
    change = np.exp(log_uniform(random, 0.05, 1.5) * _property(random, terrain) * (random.random() < 0.55) / 2)

    if random.random() < 0.15:  # a flood, or the end of a swath
        is_lost = fractal(random, shape, 3) > random.uniform(-1.5, 1.2)
        change[is_lost], coherence[is_lost] = 10 ** (-log_uniform(random, 6, 90) / 20), 0.005

    relief = fractal(random, shape, random.uniform(2.6, 4.5))
    steepest = log_uniform(random, 0.02, 1.3) * (random.random() < 0.8)  # radians a pixel
    ramp = np.tensordot(random.normal(0, 1, 2) * (random.random() < 0.5), np.indices(shape), 1)
    phase = relief / np.hypot(*np.gradient(relief)).mean() * random.random() + ramp
    phase = phase * steepest / np.quantile(np.hypot(*np.gradient(phase)), 0.95) + random.uniform(0, 7)
    steps = log_uniform(random, 0.1, 1.0) * _property(random, terrain) * (random.random() < 0.3)
    cross = coherence * change * np.exp(1j * (phase + steps))
    matrices = np.stack([np.stack([np.ones(shape), cross], -1), np.stack([cross.conj(), change**2], -1)], -2)

    count, at = len(terrain.places), tuple(terrain.places.round().astype(int).T)
    seconds = 1 + speckled(random, np.full(count, log_uniform(random, 0.003, 0.4)))
    is_changed = random.random(count) < random.uniform(0, 0.25)
    seconds[is_changed] = speckled(random, 10 ** random.uniform(-3, 1, count))[is_changed]
    points = np.stack([np.ones(count), seconds * change[at].clip(max=1) * np.exp(-1j * (phase + steps)[at])], 1)
    return ChannelScene(matrices * terrain.clutter[..., None, None], points, phase)


def _polarizations(random: np.random.Generator, terrain: Terrain) -> ChannelScene:
    """A mixture of a few mechanisms, whose shares vary. A fourth channel nearly repeats the third, as VH does HV."""
    channels, mechanisms = random.choice([2, 3, 4], p=[0.3, 0.55, 0.15]), random.integers(3, 6)
    own = min(channels, 3)
    vectors = speckled(random, np.ones((mechanisms, own, 1)))
    if random.random() < 0.5:  # reflection symmetry: the cross-polarized channel shares nothing with the others
        vectors[:, -1] *= 0.1
    depolarized = 10 ** random.uniform(-1.7, 0.5, (mechanisms, 1, own)) * np.eye(own)
    matrices = vectors @ vectors.conj().swapaxes(1, 2) + depolarized
    matrices /= np.trace(matrices, axis1=1, axis2=2).real[:, None, None] / own
    contrast = log_uniform(random, 0.3, 4)
    shares = np.exp(contrast * np.stack([_property(random, terrain) for _ in range(mechanisms)], -1))
    clutter = np.tensordot(shares / shares.sum(-1, keepdims=True), matrices, 1) * terrain.clutter[..., None, None]
    points = speckled(random, np.ones((len(terrain.places), own)))
    points = points * random.uniform(0.2, 1) + vectors[0, :, 0] * (random.random() < 0.5)
    if channels > own:
        repeated = [0, 1, 2, 2]
        noise = np.diag([0, 0, 1, 1]) * log_uniform(random, 1e-4, 0.3) * np.quantile(clutter[..., 2, 2].real, 0.3)
        clutter, points = clutter[..., repeated, :][..., repeated] + noise, points[:, repeated]
    return ChannelScene(clutter, points)


def _shared_band(phase: np.ndarray, bands: tuple[Band, Band]) -> np.ndarray:
    """The coherence that is left where fringes shift one channel's spectrum against the other's."""
    shared = np.ones(phase.shape)
    for slope, band in zip(np.gradient(phase), bands[::-1], strict=True):
        response = band.response(256).numpy()
        overlaps = scipy.fft.ifft(abs(scipy.fft.fft(response)) ** 2).real
        shared *= np.interp(abs(slope) * 256 / (2 * math.pi), np.arange(256), overlaps / overlaps[0])
    return shared
