"""Scenes as lists of point scatterers, and their echoes by the direct sum."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsar.core.errors import InputError, require_count, unknown
from torchsar.core.tensors import as_float64, as_tensor
from torchsar.geometry import Geometry, Grid
from torchsar.geometry.ranges import RADIANS_PER_METRE_HERTZ, paths_to
from torchsar.linalg.complex import cis

_CHUNK_ENTRIES = 2**20


@dataclass(frozen=True, init=False, eq=False)
class Scatterers:
    """Point scatterers anywhere: `locations` is (count, 2) or, with heights, (count, 3), in metres.

    `amplitudes` is (count,), or (count, pulses) for responses that change with aspect, or (count, pulses,
    frequencies). Join scenes with `+`.

    >>> scene = Scatterers([[0.3, -1.2]], [1j]) + Scatterers.region(x=(1, 2), y=(0, 3), magnitude=0.1, count=50)
    >>> scene.locations.shape
    torch.Size([51, 3])
    """

    locations: Tensor
    amplitudes: Tensor

    def __init__(self, locations: Tensor | ArrayLike, amplitudes: Tensor | ArrayLike) -> None:
        locations = as_float64("locations", locations)
        amplitudes = as_tensor("amplitudes", amplitudes).to("cpu", torch.complex128)
        if locations.ndim != 2 or locations.shape[1] not in (2, 3) or amplitudes.shape[:1] != locations.shape[:1]:
            raise InputError(
                f"'locations' has shape {tuple(locations.shape)} and 'amplitudes' {tuple(amplitudes.shape)}; "
                "give (count, 2 or 3) and (count,)"
            )
        object.__setattr__(self, "locations", torch.nn.functional.pad(locations, (0, 3 - locations.shape[1])))
        object.__setattr__(self, "amplitudes", amplitudes.reshape(amplitudes.shape + (1,) * (3 - amplitudes.ndim)))

    @classmethod
    def region(
        cls, x: tuple[float, float], y: tuple[float, float], magnitude: float, count: int, seed: int = 0
    ) -> "Scatterers":
        """A rough rectangle: `count` scatterers of one magnitude, at random places and with random phases."""
        random = np.random.default_rng(seed)
        locations = random.uniform((x[0], y[0]), (x[1], y[1]), (require_count("count", count), 2))
        return cls(locations, magnitude * np.exp(2j * math.pi * random.random(count)))

    @classmethod
    def on_grid(cls, image: Tensor, grid: Grid) -> "Scatterers":
        """One scatterer on each pixel or voxel of `image` that is not zero."""
        *layers, rows, columns = image.nonzero().T
        places = [grid.x[columns], grid.y[rows], *(grid.z[each] for each in layers)]
        return cls(torch.stack(places, -1), image[*layers, rows, columns])

    def __add__(self, other: "Scatterers") -> "Scatterers":
        shape = np.broadcast_shapes(self.amplitudes.shape[1:], other.amplitudes.shape[1:])
        amplitudes = torch.cat([part.amplitudes.expand(-1, *shape) for part in (self, other)])
        return Scatterers(torch.cat([self.locations, other.locations]), amplitudes)

    def echoes(self, geometry: Geometry, model: Literal["plane", "exact"] = "plane") -> Tensor:
        """The noiseless samples in complex128, of plane waves or from exact ranges."""
        if model not in ("plane", "exact"):
            raise unknown("model", model, ("plane", "exact"))
        wavenumbers, antenna_positions = RADIANS_PER_METRE_HERTZ * geometry.frequencies, geometry.antenna_positions
        samples = torch.zeros(geometry.shape, dtype=torch.complex128, device="cpu")
        size = max(1, _CHUNK_ENTRIES // samples.numel())
        for locations, amplitudes in zip(self.locations.split(size), self.amplitudes.split(size), strict=True):
            paths = paths_to(antenna_positions, locations, exact=model == "exact")
            samples += (cis(wavenumbers[..., None] * paths.unsqueeze(-2)) * amplitudes.movedim(0, -1)).sum(-1)
        return samples
