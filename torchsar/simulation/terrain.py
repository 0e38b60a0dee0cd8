"""Random terrain: fields, blocks, roads, texture, water, objects with shadows, and bright points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

Shape = tuple[int, int]
_USUAL_AREA = 80 * 80  # pixels; counts of objects are for this much ground


@dataclass(frozen=True)
class Terrain:
    """The mean power of the `clutter` in each pixel, and steady points at `places` (row, column) between pixels."""

    clutter: np.ndarray
    water: np.ndarray
    places: np.ndarray
    powers: np.ndarray

    @property
    def points(self) -> np.ndarray:
        """The points' power on the pixels. Each lies mostly on its nearest, so it is narrower than any main lobe."""
        power = np.zeros_like(self.clutter)
        corners = np.floor(self.places).astype(int).clip(0, np.array(power.shape) - 2)
        beyond = self.places - corners
        shares = beyond**2 / (beyond**2 + (1 - beyond) ** 2)
        for step in ((0, 0), (0, 1), (1, 0), (1, 1)):
            np.add.at(power, tuple((corners + step).T), self.powers * np.where(step, shares, 1 - shares).prod(1))
        return power


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    """A value that is as likely in any octave as in any other."""
    return math.exp(random.uniform(math.log(low), math.log(high)))


def fractal(random: np.random.Generator, shape: Sequence[int], slope: float, stretch: float = 1.0) -> np.ndarray:
    """A Gaussian field of unit variance whose amplitude spectrum falls as `frequency^−slope`."""
    down = np.fft.fftfreq(shape[0])[:, None]
    across = np.fft.rfftfreq(shape[1])
    heading = random.uniform(0, math.pi)
    along, aside = _turned(down, across, heading)
    frequencies = np.hypot(along * stretch, aside / stretch) + 1 / max(shape)
    field = scipy.fft.irfft2(scipy.fft.rfft2(random.standard_normal(shape)) * frequencies**-slope, shape)
    return (field - field.mean()) / field.std()


def random_terrain(random: np.random.Generator, shape: Shape, scale: float = 1.0, plain: bool = False) -> Terrain:
    """One of many kinds of ground, from flat to built-up. `scale` enlarges its objects; `plain` leaves out texture."""
    ground = _Ground(random, shape, scale)
    decibels, water = np.zeros(shape), np.ones(shape, bool)
    if random.random() > 0.08:
        parcels = ground.parcels(blocks=random.random() < (0.3 if plain else 0.6))
        decibels = random.normal(0, log_uniform(random, 3 if plain else 1.5, 10), parcels.max() + 1).clip(-18, 18)[
            parcels
        ]
        if not plain:
            decibels += ground.texture(parcels)
        for _ in range(0 if random.random() < 0.4 else int(log_uniform(random, 1, 3 if plain else 6))):
            decibels = ground.with_road(decibels)
        look = math.pi / 2 * random.integers(4)
        for _ in range(0 if plain or random.random() < 0.5 else int(log_uniform(random, 1, 10 * ground.area + 2))):
            decibels = ground.with_standing_object(decibels, look)
        water = ground.water() if random.random() < 0.25 else ~water
        waves = random.uniform(0, 0.7) * fractal(random, shape, 2) if not plain and random.random() < 0.5 else 0
        decibels = np.where(water, np.median(decibels) - random.uniform(6, 38) + waves, decibels)
    clutter = 10 ** (decibels / 10)
    if not plain and random.random() < 0.4:
        from scipy.ndimage import gaussian_filter  # slow to import

        clutter = gaussian_filter(clutter, random.uniform(0.3, 0.8))
    places, contrasts = ground.points(plain or bool(water.all()))
    return Terrain(clutter, water, places, clutter[tuple(places.round().astype(int).T)] * 10 ** (contrasts / 10))


def landscape(random: np.random.Generator, size: int) -> Terrain:
    """A terrain that has some of everything: for a picture, where `random_terrain` is for variety."""
    ground = _Ground(random, (size, size), 1.6)
    parcels = ground.parcels(blocks=False) + 64 * ground.parcels(blocks=True)
    decibels = random.normal(0, 3, parcels.max() + 1)[parcels]
    for _ in range(8):
        decibels = ground.with_road(decibels)
    water = fractal(random, ground.shape, 2.6) > 0.8
    clutter = 10 ** (np.where(water, -16, decibels) / 10)
    places = random.uniform(1, size - 2, (size // 12, 2))
    return Terrain(clutter, water, places, 10 ** random.uniform(1.5, 3.8, len(places)))


def _turned(down: np.ndarray, across: np.ndarray, heading: float) -> tuple[np.ndarray, np.ndarray]:
    return across * math.cos(heading) + down * math.sin(heading), down * math.cos(heading) - across * math.sin(heading)


class _Ground:
    """Draws the parts of one terrain, whose blocks and roads tend to share a heading."""

    def __init__(self, random: np.random.Generator, shape: Shape, scale: float) -> None:
        self.random, self.shape, self.scale = random, shape, scale
        self.rows, self.columns = np.indices(shape, dtype=np.float32)
        self.area = math.prod(shape) / scale**2 / _USUAL_AREA
        self.heading = random.uniform(0, math.pi) if random.random() < 0.85 else 0.0

    def parcels(self, blocks: bool) -> np.ndarray:
        """A number for each pixel's field, or for the rectangle or ellipse that lies on top of it."""
        random = self.random
        seeds = random.uniform(-0.2, 1.2, (int(log_uniform(random, 1.5, 12 * self.area**0.5 + 2)), 2)) * self.shape
        down, across = seeds.astype(np.float32).T[..., None, None]
        parcels = ((self.rows - down) ** 2 + (self.columns - across) ** 2).argmin(0)
        aligned = random.random() < 0.6
        for number in range(int(log_uniform(random, 1, 50 * self.area + 2)) if blocks else 0):
            middle, length = self._place(), self.scale * log_uniform(random, 1, 25)
            box = tuple(slice(max(0, int(at - 1.5 * length)), int(at + 1.5 * length) + 2) for at in middle)
            heading = self.heading if aligned else random.uniform(0, math.pi)
            along, aside = _turned(self.rows[box] - middle[0], self.columns[box] - middle[1], heading)
            norm = np.maximum if random.random() < 0.7 else np.hypot
            parcels[box][norm(abs(along), abs(aside) / log_uniform(random, 0.25, 1)) < length] = len(seeds) + number
        return parcels

    def texture(self, parcels: np.ndarray) -> np.ndarray:
        """In dB: roughness in some parcels, and slopes across all."""
        random, count = self.random, parcels.max() + 1
        roughness = random.uniform(0, 4, count) * (random.random(count) < 0.6) * (random.random() < 0.6)
        fine = roughness[parcels] * fractal(random, self.shape, random.uniform(0.2, 1.6), log_uniform(random, 1, 2))
        return fine + random.uniform(0, 3) * (random.random() < 0.4) * fractal(random, self.shape, 2.5)

    def with_road(self, decibels: np.ndarray) -> np.ndarray:
        """A dark or a bright line, straight or bent, or a row of them."""
        random, middle = self.random, self._place()
        heading = self.heading + math.pi / 2 * random.integers(2) if random.random() < 0.6 else random.uniform(0, 4)
        aside, along = _turned((self.rows - middle[0]) / self.scale, (self.columns - middle[1]) / self.scale, heading)
        aside = aside + along**2 * random.normal(0, 0.01) * (random.random() < 0.3)
        width = log_uniform(random, 0.7, 5) if random.random() < 0.7 else random.uniform(5, 20)
        inside = abs(along) < log_uniform(random, 10, 800)
        if random.random() < 0.25:
            period = width * random.uniform(2, 8)
            inside &= abs(aside) < log_uniform(random, 10, 200)
            aside = (aside + period / 2) % period - period / 2
        cover = ((width / 2 - abs(aside)) * self.scale + 0.5).clip(0, 1) * inside
        contrast = random.uniform(2, 14) * (1 if random.random() < 0.35 and width < 4 else -1)
        if random.random() < 0.5:
            return decibels + 10 * np.log10(1 + cover * (10 ** (contrast / 10) - 1))
        return np.where(cover > 0.5, np.median(decibels) + contrast, decibels)

    def with_standing_object(self, decibels: np.ndarray, look: float) -> np.ndarray:
        """A house, tree or vehicle: a glinting body, its shadow, and perhaps a thin part such as a mast or a fence."""
        random, middle, level = self.random, self._place(), np.median(decibels)
        length, heading = log_uniform(random, 2, 14), random.uniform(0, 2 * math.pi)
        width, cast = length * random.uniform(0.3, 0.8), length * random.uniform(0.5, 2.5)

        def axes(behind: float) -> tuple[np.ndarray, np.ndarray]:
            down, across = behind * math.sin(look), behind * math.cos(look)
            offsets = (self.rows - middle[0]) / self.scale - down, (self.columns - middle[1]) / self.scale - across
            return _turned(*offsets, heading)

        def body(behind: float) -> np.ndarray:
            along, aside = axes(behind)
            return (abs(along) < length) & (abs(aside) < width)

        shadow = np.any([body(behind) for behind in np.linspace(0, cast, 6)], 0)
        decibels = np.where(shadow, level - random.uniform(5, 20), decibels)
        glints = random.normal(0, random.uniform(2, 8), self.shape)
        decibels = np.where(body(0), level + random.uniform(-3, 12) + glints, decibels)
        along, aside = axes(random.uniform(0, cast))
        thin = (along > 0) & (along < 2 * length) & (abs(aside) * self.scale < 0.6) & (random.random() < 0.5)
        return np.where(thin, np.maximum(decibels, level + random.uniform(-6, 10) + glints), decibels)

    def water(self) -> np.ndarray:
        """Where there is sea or lake, behind a ragged or a straight shore."""
        random = self.random
        if random.random() < 0.7:
            return fractal(random, self.shape, random.uniform(1.8, 3.2)) > random.uniform(-1.2, 1.2)
        middle, heading = self._place(), self.heading + random.integers(4) * math.pi / 2
        return _turned(self.rows - middle[0], self.columns - middle[1], heading)[0] > 0

    def points(self, plain: bool) -> tuple[np.ndarray, np.ndarray]:
        """Their places and their contrasts in dB. Plain ground has no faint ones and no clusters."""
        random = self.random
        count = 0 if random.random() < 0.35 else int(log_uniform(random, 1, 20 * self.area + 2))
        places = [random.random((count, 2)) * self.shape]
        contrasts = [(16 if plain else 9) + random.exponential(log_uniform(random, 4, 14), count).clip(0, 40)]
        for _ in range(random.integers(1, 4) if not plain and count and random.random() < 0.5 else 0):
            sides = log_uniform(random, 2, 20), log_uniform(random, 0.2, 8)
            offsets = self.scale * random.uniform(-1, 1, (random.integers(3, 25), 2)) * sides
            places.append(np.stack(_turned(offsets[:, 0], offsets[:, 1], random.uniform(0, 4)), 1) + self._place())
            contrasts.append(random.normal(random.uniform(10, 28), 5, len(offsets)))
        every = np.concatenate(places)
        inside = ((every > 0) & (every < np.array(self.shape) - 1)).all(1)
        return (every.round() if random.random() < 0.3 else every)[inside], np.concatenate(contrasts)[inside]

    def _place(self) -> list[float]:
        return (self.random.random(2) * self.shape).tolist()
