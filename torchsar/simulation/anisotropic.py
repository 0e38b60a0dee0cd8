"""Random scatterers whose echoes change with aspect."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsar.dictionaries.angular import PULSE, pulse_atoms
from torchsar.geometry import Geometry
from torchsar.simulation.scatterers import Scatterers


def anisotropic_scene(count: int, angles: int, seed: int, pulse: str = PULSE) -> tuple[Scatterers, Tensor]:
    """Scatterers in a 6 m square, seen over a tenth of the angles or more, and their intervals as (count, 2)."""
    random = np.random.default_rng(seed)
    widths = random.integers(max(1, angles // 10), angles + 1, count)
    first = random.integers(0, angles - widths + 1)
    intervals = torch.from_numpy(np.stack([first, first + widths], -1))
    amplitudes = torch.from_numpy(random.uniform(0.5, 1.5, count) * np.exp(2j * math.pi * random.random(count)))
    responses = amplitudes[:, None] * pulse_atoms(pulse, intervals, angles)
    return Scatterers(random.uniform(-3, 3, (count, 2)), responses), intervals


def plate_scene(count: int, geometry: Geometry, seed: int, sag: float = 0.0) -> Scatterers:
    """Plates 3 to 10 wavelengths long that face somewhere in the aperture, by physical optics at the band's centre.

    A flat one has a sinc for its response. Each is bent by up to `sag` wavelengths, which spreads and ripples that.
    """
    random = np.random.default_rng(seed)
    azimuth = geometry.azimuth.deg2rad().numpy()
    offsets = (azimuth - random.uniform(azimuth.min(), azimuth.max(), (count, 1)))[..., None]
    lengths, sags = random.uniform(3, 10, (count, 1, 1)), sag * random.uniform(0.5, 1, (count, 1, 1))
    along = (np.arange(256) + 0.5) / 256 - 0.5
    paths = lengths * along * np.sin(offsets) - sags * (2 * along) ** 2 * np.cos(offsets)
    responses = (np.exp(4j * math.pi * paths) * np.cos(offsets).clip(0)).mean(-1)
    amplitudes = random.uniform(0.5, 1.5, (count, 1)) * np.exp(2j * math.pi * random.random((count, 1)))
    return Scatterers(random.uniform(-3, 3, (count, 2)), amplitudes * responses / abs(responses).max(1, keepdims=True))
