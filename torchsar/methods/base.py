"""The contract of a method."""

from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import torch
from pydantic import SkipValidation
from torch import Tensor

from torchsar import plotting
from torchsar.data import Data
from torchsar.errors import InputError
from torchsar.linalg import squared_magnitude
from torchsar.methods.measurement import Measurement, background_level
from torchsar.methods.setup import Imaged, Setup
from torchsar.parameters import NON_NEGATIVE, Learned, Range, Scalar, as_setting
from torchsar.settings import Settings
from torchsar.solvers import Solution, Solver, Stop
from torchsar.solvers.driver import Progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchsar.methods.result import Reconstruction

Learnable = Annotated[Scalar, SkipValidation]
"""A number, or a `Learned`. The solver that takes it checks its range."""

Weight = Annotated[Scalar | Literal["clutter"], SkipValidation]
"""A `Learnable`, or "clutter" to follow the level of the image's background."""

_PREVIEWED_CHANNELS = 4


class Method(Settings):
    """A method's settings, and how it turns a measurement into a picture."""

    name: ClassVar[str]
    splits: ClassVar[bool] = True
    """Whether it can work on sub-apertures."""
    kept_images: ClassVar[int] = 6
    """About how many complex arrays of the grid's size it takes to keep and join a result."""

    def working_images(self) -> int:
        """And how many a run holds at its peak."""
        return 36

    def run(self, data: Data, setup: Setup) -> Imaged:
        """Put the data on their grid, and solve."""
        measurement = setup.measure(data, self.working_images())
        solution = self.solve(measurement, setup.progress)
        return Imaged(solution, self.power(solution), measurement.grid, measurement)

    def solve(self, measurement: Measurement, progress: Progress | None) -> Solution:
        """The image on the measurement's grid."""
        raise NotImplementedError

    def power(self, solution: Solution) -> Tensor:
        """The power map of a solution."""
        return squared_magnitude(solution.image)

    def tables(self, result: "Reconstruction") -> dict[str, list[dict[str, Any]]]:
        """Rows to store as CSV, by file name."""
        return {}

    def preview(self, result: "Reconstruction") -> "Figure":
        """The matched filter beside the result, a row for each of the first channels."""
        maps = {"matched filter": result.matched_power, **self.panels(result)}
        rows = [
            [(f"{title}{label}", power.reshape(-1, *result.grid.shape)[index]) for title, power in maps.items()]
            for index, label in enumerate(result.channel_labels[:_PREVIEWED_CHANNELS])
        ]
        if "aspect" in result.extras and len(rows) == 1:
            return plotting.aspect_sheet(rows[0], result.extras["aspect"], result.grid)
        return plotting.power_sheet(rows, result.grid)

    def panels(self, result: "Reconstruction") -> dict[str, Tensor]:
        """The power maps that the preview shows, by title."""
        return {self.name: result.power}


class IterativeMethod(Method):
    """A method that runs one solver."""

    iterations: int = 100
    """The most steps to take."""
    tolerance: float | None = 1e-3
    """Stop once a step changes the image by less than this, relative to its norm; null takes every step."""
    normalize: bool = True
    """Scale the problem so that weights are free of units."""

    def make_solver(self, measurement: Measurement) -> Solver:
        """The solver for these settings."""
        raise NotImplementedError

    def solve(self, measurement: Measurement, progress: Progress | None) -> Solution:
        return self.make_solver(measurement)(measurement.operator, measurement.samples, progress=progress)

    def clutter_level(self, measurement: Measurement) -> Tensor:
        """The level that the weight "clutter" follows."""
        return background_level(measurement.reference.abs())

    def weight_of(self, key: str, measurement: Measurement, multiple: float | Tensor, p: Scalar = 1.0) -> Scalar:
        """The weight under `key`. For "clutter", one with which an ℓp penalty cuts at `multiple` times its level."""
        value = getattr(self, key)
        if not isinstance(value, str):
            as_setting(key, value, NON_NEGATIVE)  # so that an error names this key
            return value
        if value != "clutter":
            raise InputError(f"{key} must be a number at least 0, or 'clutter'; got {value!r}")
        if not self.normalize:
            raise InputError(f"with normalize=false, {key} has the units of the data; give it as a number")
        exponent = as_setting("p", p, Range(2))
        return (multiple * self.clutter_level(measurement)) ** (
            2 - (p.initial if isinstance(p, Learned) else exponent())
        )

    @property
    def loop(self) -> dict[str, Any]:
        """The settings that every solver takes."""
        return self.pick("iterations", "tolerance", "normalize")


def direct_solution(image: Tensor) -> Solution:
    """An image that took no iterations."""
    steps = image.new_zeros(image.shape[:-2], dtype=torch.int64)
    return Solution(image, steps + Stop.CONVERGED, steps, {})
