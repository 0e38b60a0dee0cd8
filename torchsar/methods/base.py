"""The contract of a method."""

from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchsar.geometry import Grid
from torchsar.linalg import squared_magnitude
from torchsar.measurements.base import Measurement
from torchsar.methods.former_names import FormerNames
from torchsar.settings import Settings
from torchsar.solvers import Solution, Stop
from torchsar.solvers.driver import Progress


class SolutionOnGrid(NamedTuple):
    solution: Solution
    power: Tensor
    grid: Grid
    matched: Measurement | Tensor
    """The matched filter's power, or the measurement from which it can be had if anyone asks."""


class Method(FormerNames, Settings):
    """A method's settings, and how it solves for the image of a measurement."""

    name: ClassVar[str]
    images_a_grid: ClassVar[bool] = True
    """Whether its image models all the data, so that it can predict hidden ones."""
    kept_images: ClassVar[int] = 6
    """About how many complex arrays of the grid's size it takes to keep and join a result."""

    def splits(self) -> bool:
        """Whether it can work on sub-apertures."""
        return True

    def working_images(self) -> int:
        """About how many complex arrays of the grid's size a solve holds at its peak."""
        return 36

    def isolated(self, measurement: Measurement) -> Measurement:
        """Without what lies beyond the grid, if this method would draw that into it."""
        return measurement

    def form_image(self, measurement: Measurement, progress: Progress | None) -> Solution:
        """Choose the weight, solve, and put back any drift of the band that the measurement took out."""
        method, choice = self.choose_weight(measurement, progress)
        solution = measurement.restore(method.solve(measurement, progress))
        return replace(solution, extras=solution.extras | choice | self.calibration(measurement))

    def choose_weight(self, measurement: Measurement, progress: Progress | None) -> tuple[Self, dict[str, Tensor]]:
        """This method with its weight searched for on the data, if that is asked for, and a record of the search."""
        return self, {}

    def calibration(self, measurement: Measurement) -> dict[str, Tensor]:
        """What a result needs, beside its maps, for them to be read in the units of the input."""
        return {}

    def solve(self, measurement: Measurement, progress: Progress | None) -> Solution:
        """The image on the measurement's grid."""
        raise NotImplementedError

    def power(self, solution: Solution) -> Tensor:
        """The power map of a solution."""
        return squared_magnitude(solution.image)


def direct_solution(image: Tensor) -> Solution:
    """An image that took no iterations."""
    steps = image.new_zeros(image.shape[:-2], dtype=torch.int64)
    return Solution(image, steps + Stop.CONVERGED, steps, {})
