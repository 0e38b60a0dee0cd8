"""Random scatterers that each shine over one interval of aspect."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsar.dictionaries.angular import PULSE, pulse_atoms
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
