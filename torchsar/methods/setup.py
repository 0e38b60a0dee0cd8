"""Where and how a method computes, and the measurement that it gets."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchsar.data import ComplexImage, Data, PhaseHistory
from torchsar.errors import InputError
from torchsar.geometry import Grid
from torchsar.memory import require_memory
from torchsar.methods.grids import GridRequest, grid_for_image, grid_for_pulses, warn_of_strain
from torchsar.methods.measurement import ImageMeasurement, Measurement, PulseMeasurement
from torchsar.operators.spotlight import Backend
from torchsar.solvers import Solution
from torchsar.solvers.driver import Progress


class Imaged(NamedTuple):
    """What a method makes of the data."""

    solution: Solution
    power: Tensor
    grid: Grid
    matched: Measurement | Tensor
    """The matched filter's power, or the measurement from which it can be had if anyone asks."""


@dataclass(frozen=True)
class Setup:
    """The arguments of `reconstruct` that every method shares. `like` has the device and the precision."""

    request: GridRequest
    like: Tensor
    backend: Backend
    seed: int
    progress: Progress | None

    def measure(self, data: Data, images: int) -> Measurement:
        """The data on their grid, if there is room for `images` arrays per channel."""
        images *= math.prod(data.samples.shape[:-2])
        if isinstance(data, ComplexImage):
            grid, window = grid_for_image(data, self.request)
            self.require_room(grid, images)
            return ImageMeasurement.of(data, grid, window, self.like)
        grid = grid_for_pulses(data.geometry, self.request)
        self.require_room(grid, images)
        warn_of_strain(data.geometry, grid)
        return self.on_grid(data, grid)

    def on_grid(self, data: PhaseHistory, grid: Grid) -> PulseMeasurement:
        """Phase history on a grid that has been checked."""
        return PulseMeasurement.of(data, grid, self.like, self.backend)

    def require_room(self, grid: Grid, images: int) -> int:
        """The bytes that this many images take, if they fit."""
        size = math.prod(grid.shape) * images * self.like.element_size()
        what = f"a grid of {grid.shape[0]}×{grid.shape[1]} pixels"
        require_memory(size, what, "set a smaller grid.shape or a larger grid.spacing", self.like.device)
        return size


def require_pulses(data: Data, what: str) -> PhaseHistory:
    """`data`, if it is phase history."""
    if not isinstance(data, PhaseHistory):
        raise InputError(f"{what} needs phase history, but this is a formed image, which has no pulses")
    return data


def part_of(progress: Progress | None, index: int, count: int) -> Progress | None:
    """The progress hook for one of `count` equal stages."""
    return progress and (lambda done, most: progress(index * most + done, count * most))
