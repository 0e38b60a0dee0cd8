"""What the shipped prior is trained on: random terrain, and beside it the cases that it must not get wrong."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.fft
import torch

from torchsar.data import ComplexImage, Header, PhaseHistory
from torchsar.data.bands import Band
from torchsar.data.detection import measure_speckle
from torchsar.geometry import Geometry
from torchsar.geometry.ranges import SPEED_OF_LIGHT
from torchsar.simulation.collection import circular_aperture
from torchsar.simulation.random_radars import (
    INSIDE,
    MARGIN,
    Observation,
    as_truth,
    draw_terrains,
    echoes_of,
    observe_terrain,
    point_spectrum,
    random_aperture,
    random_window,
    speckled,
)
from torchsar.simulation.terrain import Terrain, log_uniform

_PLANE = Header(wavefronts="plane")


def observe_for_prior(random: np.random.Generator, size: int, count: int) -> Observation:
    """As `observe_terrain`, with more kinds of data."""
    shares = {
        observe_terrain: 0.36,
        _formed_relief: 0.13,
        _detected: 0.25,
        _formed_reflectors: 0.09,
        _pulsed_reflectors: 0.06,
        _noisy: 0.04,
        _wide: 0.07,
    }
    return random.choice(np.array(list(shares), dtype=object), p=list(shares.values()))(random, size, count)


def _terrains(random: np.random.Generator, size: int, count: int, scale: float = 1.0) -> list[Terrain]:
    return draw_terrains(random, (size + 2 * MARGIN,) * 2, count, 0, scale, plain=0.6)


def _truth_of(terrains: Sequence[Terrain]) -> torch.Tensor:
    return as_truth([(terrain.clutter + terrain.points)[INSIDE] for terrain in terrains], 0)


def with_reflectors(random: np.random.Generator, terrain: Terrain, low: float, high: float) -> Terrain:
    """With a few more points, so many dB above the ground's median."""
    places = random.uniform(MARGIN + 2, len(terrain.clutter) - MARGIN - 3, (random.integers(1, 4), 2))
    places = places.round() if random.random() < 0.3 else places
    decibels = random.uniform(low, high) - random.uniform(0, 20, len(places)) * (np.arange(len(places)) > 0)
    powers = np.median(terrain.clutter) * 10 ** (decibels / 10)
    return replace(terrain, places=np.concatenate([terrain.places, places]), powers=np.r_[terrain.powers, powers])


def with_relief(random: np.random.Generator, terrain: Terrain) -> Terrain:
    """With slopes that turn towards the radar and away from it."""
    frequencies, width = np.fft.fftfreq(len(terrain.clutter)), log_uniform(random, 8, 50)
    taper = (1 + (width * np.hypot(frequencies[:, None], frequencies)) ** 2) ** -random.uniform(1.5, 4)
    slopes = scipy.fft.ifft2(speckled(random, np.ones(taper.shape)) * taper).real
    return replace(terrain, clutter=terrain.clutter * 10 ** (random.uniform(0.1, 0.5) * slopes / slopes.std()))


def _formed_relief(random: np.random.Generator, size: int, count: int) -> Observation:
    terrains, bands = [with_relief(random, t) for t in _terrains(random, size, count)], random_bands(random, 0.55)
    gains = np.outer(*(band.response(size + 2 * MARGIN).numpy() for band in bands[::-1]))
    spectra = [scipy.fft.fft2(speckled(random, each.clutter)) + point_spectrum(random, each) for each in terrains]
    images = scipy.fft.ifft2(gains * spectra)[INSIDE].astype(np.complex64)
    return Observation(ComplexImage(images, 1.0, bands), _truth_of(terrains))


def _flawed_or_dazzling(random: np.random.Generator, size: int, count: int) -> tuple[list[Terrain], bool]:
    """Terrains with reflectors, and whether the radar has flaws. Beside the brightest, those would hide all else."""
    has_flaws = random.random() < 0.65
    levels = (35, 60) if has_flaws else (55, 105)
    return [with_reflectors(random, each, *levels) for each in _terrains(random, size, count)], has_flaws


def _ripple(random: np.random.Generator, across: np.ndarray) -> np.ndarray:
    """Gains across a band of unit width that give each point paired echoes, as vibration and a chirp's flaws do."""
    lags = np.arange(1, 40)
    sizes = 10 ** (-random.uniform(24, 45) / 20) / lags ** random.uniform(0.7, 1.5)
    for _ in range(random.integers(3)):
        sizes += 10 ** (-random.uniform(32, 50) / 20) * np.exp(-(((lags - random.uniform(3, 35)) / 1.5) ** 2))
    waves = np.cos(2 * np.pi * (across[:, None] * lags + random.random(len(lags)))) @ (2 * speckled(random, sizes**2))
    return np.exp(waves if random.random() < 0.5 else 1j * waves.real)


def random_bands(random: np.random.Generator, narrowest: float) -> tuple[Band, Band]:
    """Along x and y, with one window."""
    width, window = random.uniform(narrowest, 1.0), random_window(random)
    along_x, along_y = (Band(min(1.0, width * log_uniform(random, 0.85, 1.18)), 0.0, window) for _ in range(2))
    return along_x, along_y


def _formed_reflectors(random: np.random.Generator, size: int, count: int) -> Observation:
    (terrains, has_flaws), bands = _flawed_or_dazzling(random, size, count), random_bands(random, 0.55)
    # With sharp edges, the model's periodic image would be wrong beside so bright a point, and no flaw is wanted.
    side = size + 2 * MARGIN if has_flaws else size
    if not has_flaws:
        terrains = [_inside(each) for each in terrains]
    gains = [band.response(side).numpy() for band in bands[::-1]]
    if has_flaws:
        gains = [each * _ripple(random, np.fft.fftfreq(side) / bands[0].width) for each in gains]
    spectra = [scipy.fft.fft2(speckled(random, each.clutter)) + point_spectrum(random, each) for each in terrains]
    images, powers = scipy.fft.ifft2(np.outer(*gains) * spectra), np.stack([t.clutter + t.points for t in terrains])
    window = INSIDE if has_flaws else ...
    return Observation(ComplexImage(images[window].astype(np.complex64), 1.0, bands), as_truth(powers[window], 0))


def _inside(terrain: Terrain) -> Terrain:
    places = terrain.places - MARGIN
    is_kept = ((places > 0) & (places < len(terrain.clutter) - 2 * MARGIN - 1)).all(1)
    return Terrain(terrain.clutter[INSIDE], terrain.water[INSIDE], places[is_kept], terrain.powers[is_kept])


def _pulsed_reflectors(random: np.random.Generator, size: int, count: int) -> Observation:
    (terrains, has_flaws), geometry = (
        _flawed_or_dazzling(random, size, count),
        random_aperture(random, size + 2 * MARGIN),
    )
    samples = echoes_of(random, terrains, geometry, beyond=1.0)
    if has_flaws:
        gains = np.outer(*(_ripple(random, np.linspace(-0.5, 0.5, each)) for each in geometry.shape))
        samples = samples * torch.from_numpy(gains).to(samples)
    return Observation(PhaseHistory(samples, geometry, header=_PLANE), _truth_of(terrains))


def _noisy(random: np.random.Generator, size: int, count: int) -> Observation:
    """Phase history whose noise shows beyond the grid, where there is no ground."""
    terrains, geometry = _terrains(random, size, count), random_aperture(random, size + 2 * MARGIN)
    terrains = [
        replace(t, powers=t.powers * (abs(t.places - MARGIN - size / 2) < size / 2 - 1).all(1)) for t in terrains
    ]
    samples = echoes_of(random, terrains, geometry, beyond=0.0)
    powers = [size**2 * np.median(each.clutter) * 10 ** (-random.uniform(3, 22) / 10) for each in terrains]
    noise = np.stack([speckled(random, np.full(geometry.shape, each)) for each in powers])
    return Observation(PhaseHistory(samples + torch.from_numpy(noise), geometry, header=_PLANE), _truth_of(terrains))


def _wide(random: np.random.Generator, size: int, count: int) -> Observation:
    """An aperture so wide that its band is an arc, which fills little of the grid's spectrum."""
    terrains = [with_reflectors(random, each, 25, 70) for each in _terrains(random, size, count, scale=2.0)]
    geometry = _arc(random, size + 2 * MARGIN)
    samples = echoes_of(random, terrains, geometry, beyond=random.choice([0.0, 1.0]))
    return Observation(PhaseHistory(samples, geometry, header=_PLANE), _truth_of(terrains))


def _arc(random: np.random.Generator, side: int) -> Geometry:
    span, fraction = log_uniform(random, 8, 130), log_uniform(random, 0.04, 0.4)
    first = random.uniform(0, 360) if random.random() < 0.6 else random.choice([0, -span / 2])
    rim = np.outer([1 - fraction / 2, 1 + fraction / 2], np.exp(1j * np.radians(first + np.linspace(0, span, 32))))
    carrier = random.uniform(0.45, 0.9) / max(np.ptp(rim.real), np.ptp(rim.imag))  # cycles per pixel
    return circular_aperture(
        center_frequency=carrier * SPEED_OF_LIGHT / 2,
        bandwidth=fraction * carrier * SPEED_OF_LIGHT / 2,
        azimuth=(first, first + span),
        elevation=0.0,
        distance=1e7,
        pulses=math.ceil(1.5 * side * carrier * (1 + fraction / 2) * math.radians(span)),
        frequencies=max(8, math.ceil(1.5 * side * carrier * fraction)),
    )


def _detected(random: np.random.Generator, size: int, count: int) -> Observation:
    """Intensities, whose truth is their mean. The speckle is measured on a flat scene beside them, and misjudged."""
    terrains = [with_relief(random, t) if random.random() < 0.35 else t for t in _terrains(random, size, count)]
    flat = Terrain(np.ones_like(terrains[0].clutter), terrains[0].water, np.zeros((0, 2)), np.zeros(0))
    intensities, means = (_multilooked if random.random() < 0.6 else _multiplied)(random, [*terrains, flat])
    detection = measure_speckle(intensities[-1])
    assert detection is not None
    detection = detection._replace(looks=detection.looks * log_uniform(random, 0.8, 1.1))
    amplitudes = np.sqrt(intensities[:-1][INSIDE]).astype(np.complex64)
    data = ComplexImage(amplitudes, 1.0, Band(), header=Header(detection=detection))
    return Observation(data, as_truth(means[:-1][INSIDE], 0))


def _multilooked(random: np.random.Generator, terrains: Sequence[Terrain]) -> np.ndarray:
    """As a processor does it: looks of unequal weights, each with a band and a window, and perhaps resampled."""
    side, looks = len(terrains[0].clutter), int(log_uniform(random, 1, 13))
    response = np.outer(*(band.response(side).float().numpy() for band in random_bands(random, 0.3)[::-1]))
    response /= np.sqrt((response**2).mean())
    weights = random.dirichlet(np.full(looks, log_uniform(random, 3, 100)))
    blur, pairs = scipy.fft.fft2(abs(scipy.fft.ifft2(response)) ** 2), []
    for terrain in terrains:
        points = point_spectrum(random, terrain).astype(np.complex64)
        spectra = scipy.fft.fft2(speckled(random, np.stack([terrain.clutter] * looks))) + points
        mean = (
            scipy.fft.ifft2(scipy.fft.fft2(terrain.clutter) * blur).real + abs(scipy.fft.ifft2(points * response)) ** 2
        )
        pairs.append([np.tensordot(weights, abs(scipy.fft.ifft2(spectra * response)) ** 2, 1), mean])
    both = np.array(pairs).swapaxes(0, 1)
    return _resampled(random, both) if random.random() < 0.4 else both


def _multiplied(random: np.random.Generator, terrains: Sequence[Terrain]) -> np.ndarray:
    """The textbook's model: a sharp scene times speckle."""
    means, looks = np.stack([each.clutter + each.points for each in terrains]), log_uniform(random, 1, 40)
    speckle = random.gamma(looks, 1 / looks, means.shape)
    return np.stack([means * (_resampled(random, speckle) if random.random() < 0.35 else speckle), means])


def _resampled(random: np.random.Generator, values: np.ndarray) -> np.ndarray:
    """Interpolated, or averaged over neighbours."""
    spread = random.uniform(0.03, 0.33)
    for axis in (-2, -1):
        before, after = spread * random.uniform(0.3, 1.3, 2)
        values = (1 - before - after) * values + before * np.roll(values, 1, axis) + after * np.roll(values, -1, axis)
    return values
