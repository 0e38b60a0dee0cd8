"""Random terrain as random radars see it, with the flaws of real products."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from torchsar.data import ComplexImage, Data, PhaseHistory
from torchsar.data.bands import Band, hamming_samples, taylor_samples
from torchsar.data.header import Header, Provenance
from torchsar.geometry import Geometry, Grid
from torchsar.geometry.ranges import SPEED_OF_LIGHT
from torchsar.operators import Spotlight
from torchsar.simulation.collection import circular_aperture
from torchsar.simulation.fractional import band_of
from torchsar.simulation.terrain import Shape, Terrain, log_uniform, random_terrain

MARGIN = 8  # pixels of ground beyond the image, so that it is not periodic and its border is honest
INSIDE = (..., slice(MARGIN, -MARGIN), slice(MARGIN, -MARGIN))


class Observation(NamedTuple):
    """Channels of data on pixels of 1 m, and the true power of each; or looks, and the one power that they share."""

    data: Data
    power: Tensor


def observe_terrain(random: np.random.Generator, size: int, count: int) -> Observation:
    """`count` terrains of about `size` pixels a side under one radar, or now and then several looks at one."""
    radar = random.choice(np.array([_formed, _coarse, _pulsed], dtype=object), p=[0.55, 0.27, 0.18])
    return radar(random, size, count, int(random.integers(2, 5)) if random.random() < 0.06 else 0)


def image_of(random: np.random.Generator, terrain: Terrain, band: Band) -> ComplexImage:
    """The terrain as a flawless image with this band on both axes."""
    response = torch.outer(*(band.response(count) for count in terrain.clutter.shape)).numpy()
    spectrum = scipy.fft.fft2(speckled(random, terrain.clutter)) + point_spectrum(random, terrain)
    return ComplexImage(
        scipy.fft.ifft2(response * spectrum).astype(np.complex64),
        1.0,
        band,
        header=Header(provenance=Provenance("simulation")),
    )


def random_window(random: np.random.Generator) -> tuple[float, ...]:
    """One of the windows that processors apply."""
    choice = random.random()
    if choice < 0.8:
        return hamming_samples(1.0 if choice < 0.15 else random.uniform(0.54, 0.9))
    return taylor_samples(4, int(random.choice([25, 30, 35])))


def draw_terrains(
    random: np.random.Generator, shape: Shape, count: int, looks: int, scale: float, plain: float
) -> list[Terrain]:
    drawn = [
        random_terrain(random, shape, scale * log_uniform(random, 0.8, 2), random.random() < plain)
        for _ in range(1 if looks else count)
    ]
    return drawn * (looks or 1)


def as_truth(powers: Sequence[np.ndarray] | np.ndarray, looks: int) -> Tensor:
    """One for each channel, or the one that looks share."""
    stacked = torch.from_numpy(np.array(powers)).float()
    return stacked.mean(0) if looks else stacked


def speckled(random: np.random.Generator, power: np.ndarray) -> np.ndarray:
    parts = random.standard_normal((*power.shape, 2), dtype=np.float32)
    return parts.view(np.complex64)[..., 0] * np.sqrt(power / 2, dtype=np.float32)


def _amplitudes(random: np.random.Generator, terrain: Terrain) -> np.ndarray:
    return np.sqrt(terrain.powers) * np.exp(2j * np.pi * random.random(len(terrain.powers)))


def point_spectrum(random: np.random.Generator, terrain: Terrain, bands: Sequence[Band] | None = None) -> np.ndarray:
    """Given the bands, each point is a little out of focus and a little stronger at one end of each."""
    factors = []
    for axis, count in enumerate(terrain.clutter.shape):
        cycles = np.fft.fftfreq(count)[:, None]
        exponents = -2j * np.pi * cycles * terrain.places[:, axis]
        if bands is not None:
            across = cycles / bands[1 - axis].width
            defocus, tilt = (random.normal(0, most * random.random(), len(terrain.powers)) for most in (0.45, 0.3))
            exponents = exponents + 1j * defocus * (4 * across**2 - 1 / 3) + tilt * across
        factors.append(np.exp(exponents))
    return (factors[0] * _amplitudes(random, terrain)) @ factors[1].T


def _formed(random: np.random.Generator, size: int, count: int, looks: int) -> Observation:
    """A vendor's image, whose stated window is not quite its own, over a noise floor with yet another spectrum."""
    width = random.uniform(0.6, 0.97) if random.random() < 0.8 else random.uniform(0.25, 0.6)
    shape, window = (size + 2 * MARGIN,) * 2, random_window(random)
    along_x, along_y = (
        Band(
            min(1.0, width * log_uniform(random, 0.85, 1.18)),
            0.0,
            window if random.random() < 0.7 else random_window(random),
        )
        for _ in range(2)
    )
    response = np.outer(along_y.response(shape[0]), along_x.response(shape[1]))

    def true_response(ripple: float, rim: float) -> np.ndarray:
        gains = response * np.outer(*(_distortion(random, band, shape[0], ripple, rim) for band in (along_y, along_x)))
        return gains * np.linalg.norm(response) / np.linalg.norm(gains)  # the truth is what the intensity says

    images, powers = [], []
    for terrain in draw_terrains(random, shape, count, looks, 1.0, plain=0.65):
        clutter = terrain.clutter
        floor = 0 if looks else np.quantile(clutter, 0.1) * log_uniform(random, 0.03, 1.5) * (random.random() < 0.5)
        if terrain.water.any() and random.random() < 0.7:
            drowned = random.uniform(0.3, 1) * clutter.min()
            floor, clutter = floor + drowned, clutter - drowned
        echoes = scipy.fft.fft2(speckled(random, clutter)) + point_spectrum(random, terrain, (along_x, along_y))
        noise = scipy.fft.fft2(speckled(random, np.full(shape, floor)))
        spectrum = echoes * true_response(random.random(), 0)
        spectrum += noise * true_response(random.uniform(0, 2), random.choice([0, 1, 4]))
        images.append(scipy.fft.ifft2(spectrum)[INSIDE].astype(np.complex64))
        powers.append((clutter + floor + terrain.points)[INSIDE])
    return Observation(ComplexImage(np.stack(images), 1.0, (along_x, along_y)), as_truth(powers, looks))


def _distortion(random: np.random.Generator, band: Band, count: int, ripple: float, rim: float) -> np.ndarray:
    """Gains with about `ripple` dB of slow waves, and up to `rim` more at one edge of the band."""
    across = np.fft.fftfreq(count) / band.width
    waves = sum(random.normal(0, ripple / k) * np.cos(np.pi * k * (across.clip(-0.5, 0.5) + 0.5)) for k in range(1, 5))
    edge = np.exp(-(((across - random.choice([-0.5, 0.5])) / random.uniform(0.03, 0.2)) ** 2))
    return 10 ** (waves / 20) * (1 + rim * random.random() * edge)


def _coarse(random: np.random.Generator, size: int, count: int, looks: int) -> Observation:
    """A wide and smooth point response with white noise behind it, as in `fractional_sar`."""
    typical = log_uniform(random, 1.6, 8)
    widths = [max(1.5, typical * log_uniform(random, 0.65, 1.5)) for _ in range(2)]
    zooms = [min(math.ceil(width / 3), 3) for width in widths]
    shape, gains = (size * zooms[0], size * zooms[1]), []
    for length, width in zip(shape, widths, strict=True):
        lags = abs(np.fft.fftfreq(length, 1 / length)) / width
        profile = (1 - lags).clip(0) if random.random() < 0.4 else 16.0 ** -(lags**2)
        gains.append(np.fft.fft(profile).real.clip(0))
    response, scale = np.outer(*gains), math.prod(zooms) ** 0.5
    terrains = draw_terrains(random, shape, count if scale < 2 else 1, looks, scale, plain=0.8)

    noise, images = 10 ** (-random.uniform(0, 25) / 10), []
    for terrain in terrains:
        echoes = scipy.fft.fft2(speckled(random, terrain.clutter)) + point_spectrum(random, terrain)
        hiss = scipy.fft.fft2(speckled(random, np.full(shape, noise * terrain.clutter.mean())))
        images.append(scipy.fft.ifft2(response * echoes + response**0.5 * hiss).astype(np.complex64))
    data = ComplexImage(np.stack(images), 1.0, (band_of(gains[1]), band_of(gains[0])))
    return Observation(data, as_truth([terrain.clutter + terrain.points for terrain in terrains], looks))


def _pulsed(random: np.random.Generator, size: int, count: int, looks: int) -> Observation:
    """Phase history from any direction, often with gaps, of more ground than the grid covers."""
    side = size + 2 * MARGIN
    geometry = random_aperture(random, side)
    present = _random_gaps(random, geometry.shape)
    terrains = draw_terrains(random, (side, side), count, looks, 1.0, plain=0.65)
    # Gaps fold the ground beyond the grid into it, and no map could tell that from its own.
    samples = echoes_of(random, terrains, geometry, beyond=1.0 if present.all() else random.choice([0, 0.1]))
    data = PhaseHistory(samples, geometry, present, header=Header(wavefronts="plane"))
    return Observation(data, as_truth([(terrain.clutter + terrain.points)[INSIDE] for terrain in terrains], looks))


def echoes_of(random: np.random.Generator, terrains: Sequence[Terrain], geometry: Geometry, beyond: float) -> Tensor:
    """A channel for each terrain, whose clutter `beyond` the grid is dimmed by that factor."""
    side = len(terrains[0].clutter)
    lit = np.full((side, side), float(beyond))
    lit[INSIDE] = 1
    # The direct sum over every pixel would take longer than a training step.
    clutter = torch.from_numpy(np.stack([speckled(random, lit * terrain.clutter) for terrain in terrains]))
    samples = Spotlight(geometry, Grid(side, 1.0))(clutter)
    wavevectors = geometry.wavevectors[[1, 0]].movedim(0, -1).numpy()
    for channel, terrain in zip(samples, terrains, strict=True):
        phases = torch.from_numpy(wavevectors @ (terrain.places - side // 2).T % (2 * np.pi)).float()
        channel += torch.complex(phases.cos(), phases.sin()) @ torch.from_numpy(_amplitudes(random, terrain)).to(
            channel
        )
    return samples


def random_aperture(random: np.random.Generator, side: int) -> Geometry:
    """A narrow one from any direction, whose band fits pixels of 1 m, and whose scene has at least this side."""
    look = random.uniform(0, 360) if random.random() < 0.5 else 90 * random.integers(4) + random.normal(0, 3)
    slant = abs(math.cos(math.radians(look))) + abs(math.sin(math.radians(look)))  # a turned band needs more room
    in_range = random.uniform(0.45, 0.9) / slant  # cycles per pixel
    across = min(in_range * log_uniform(random, 0.75, 1.33), 0.92 / slant)
    carrier, extent = in_range / log_uniform(random, 0.03, 0.4), side * slant * random.uniform(1, 1.3)
    reach = math.degrees(across / carrier) / 2
    return circular_aperture(
        center_frequency=carrier * SPEED_OF_LIGHT / 2,
        bandwidth=in_range * SPEED_OF_LIGHT / 2,
        azimuth=(look - reach, look + reach),
        elevation=0.0,
        distance=1e7,
        pulses=math.ceil(across * extent),
        frequencies=math.ceil(in_range * extent),
    )


def _random_gaps(random: np.random.Generator, shape: Sequence[int]) -> np.ndarray:
    """True for the samples present: all, or all but some pulses, scattered samples or a part of the band."""
    present, choice = np.ones(shape, bool), random.random()
    if choice < 0.45:
        present[random.permutation(shape[0])[: int(shape[0] * random.uniform(0.05, 0.5))]] = False
    elif choice < 0.55:
        present = random.random(shape) > random.uniform(0.1, 0.6)
    elif choice < 0.65:
        first = random.integers(shape[1])
        present[:, first : first + int(shape[1] * random.uniform(0.05, 0.25))] = False
    return present
