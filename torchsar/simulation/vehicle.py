"""A vehicle made of the scattering primitives that dominate man-made objects."""

import math

import numpy as np
import torch

from torchsar.geometry import Geometry
from torchsar.linalg.complex import wrap
from torchsar.simulation.scatterers import Scatterers

# The middle (x, y), length and width of each box, in metres: hull, cab, boom and bucket.
_BOXES = ((-0.8, 0.0, 4.4, 2.4), (-1.3, 0.0, 1.7, 1.5), (2.4, 0.3, 2.0, 0.5), (3.8, 0.3, 0.7, 1.3))
_FITTINGS = 8


def vehicle(geometry: Geometry, seed: int = 0) -> Scatterers:
    """A digger about 7 m long, whose response depends on the aspect from which `geometry` sees it.

    Plates and edges flash when seen square on, over an angle set by their length. Corners shine over a quadrant.
    The seed sets the heading, the strengths, the phases and the small fittings.

    >>> from torchsar.simulation import circular_aperture
    >>> vehicle(circular_aperture(azimuth=(-10, 100), pulses=22, frequencies=4)).amplitudes.shape[1:]
    torch.Size([22, 4])
    """
    random = np.random.default_rng(seed)
    heading = random.uniform(-0.1, 0.1)
    primitives = []  # x, y, the direction it faces, its length, the angle it is seen over, its strength
    for x, y, length, width in _BOXES:
        for quarter in range(4):
            facing, side = quarter * math.pi / 2, (width, length)[quarter % 2]
            middle = x + length / 2 * math.cos(facing), y + width / 2 * math.sin(facing)
            primitives.append((*middle, facing, side, math.pi, side))  # a plate
            diagonal = facing + math.pi / 4
            corner = x + math.copysign(length / 2, math.cos(diagonal)), y + math.copysign(width / 2, math.sin(diagonal))
            primitives.append((*corner, diagonal, 0, 1.2 * math.pi, 0.5))
    for _ in range(_FITTINGS):
        x, y = random.uniform((-2.8, -1.1), (1.2, 1.1))
        primitives.append((x, y, random.uniform(0, math.pi), random.uniform(0.2, 0.8), 2 * math.pi, 0.5))  # an edge
        primitives.append((y - 0.8, x / 3, random.uniform(0, 2 * math.pi), 0, math.pi, 0.3))  # a small corner

    x, y, facing, length, beam, strength = torch.from_numpy(np.array(primitives)).T
    kx, ky, _ = geometry.wavevectors.reshape(3, -1, *geometry.shape[-2:])[:, 0]
    off_axis = wrap(torch.atan2(ky, kx) - (facing + heading)[:, None, None])
    lit = (math.pi * off_axis / beam[:, None, None]).clamp(-math.pi / 2, math.pi / 2).cos()
    flash = torch.sinc(torch.hypot(kx, ky) * off_axis.sin() * length[:, None, None] / (2 * math.pi))
    gains = strength * torch.from_numpy(random.uniform(0.7, 1.3, len(x)) * np.exp(2j * math.pi * random.random(len(x))))
    turned = torch.complex(x, y) * complex(math.cos(heading), math.sin(heading))
    return Scatterers(torch.view_as_real(turned), gains[:, None, None] * lit * flash)
