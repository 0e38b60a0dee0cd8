"""The contract of a method."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from torch import Tensor

from torchsar import plotting
from torchsar.formats.image_file import Source
from torchsar.linalg import squared_magnitude
from torchsar.methods.measurement import Measurement
from torchsar.methods.setup import Imaged, Setup
from torchsar.settings import Settings
from torchsar.solvers import Solution, Stop
from torchsar.solvers.driver import Progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchsar.methods.result import Reconstruction

_PREVIEWED_CHANNELS = 4


class Method(Settings):
    """A method's settings, and how it turns a measurement into a picture."""

    name: ClassVar[str]
    images_a_grid: ClassVar[bool] = True
    """Whether its image models all the data, so that it can predict hidden ones."""
    kept_images: ClassVar[int] = 6
    """About how many complex arrays of the grid's size it takes to keep and join a result."""

    def splits(self) -> bool:
        """Whether it can work on sub-apertures."""
        return True

    def working_images(self) -> int:
        """And how many a run holds at its peak."""
        return 36

    def run(self, data: Source, setup: Setup) -> Imaged:
        """Put the data on their grid, and solve."""
        measurement = setup.measure(data, self.working_images())
        solution = self.apply(measurement, setup.progress)
        return Imaged(solution, self.power(solution), measurement.grid, measurement)

    def apply(self, measurement: Measurement, progress: Progress | None) -> Solution:
        """Settle what the data are to decide, solve, and return to the data's own terms."""
        method, chosen = self.settled(measurement, progress)
        solution = measurement.restore(method.solve(measurement, progress))
        return replace(solution, extras=solution.extras | chosen)

    def settled(self, measurement: Measurement, progress: Progress | None) -> tuple[Self, dict[str, Tensor]]:
        """This method with its weight chosen from the data, if that is asked for, and a record of the choice."""
        return self, {}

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
            for index, label in enumerate(channel_labels(result)[:_PREVIEWED_CHANNELS])
        ]
        if "aspect" in result.extras and len(rows) == 1:
            return plotting.aspect_sheet(rows[0], result.extras["aspect"], result.grid)
        return plotting.power_sheet(rows, result.grid)

    def panels(self, result: "Reconstruction") -> dict[str, Tensor]:
        """The power maps that the preview shows, by title."""
        return {self.name: result.power}


def direct_solution(image: Tensor) -> Solution:
    """An image that took no iterations."""
    steps = image.new_zeros(image.shape[:-2], dtype=torch.int64)
    return Solution(image, steps + Stop.CONVERGED, steps, {})


def channel_labels(result: "Reconstruction") -> list[str]:
    """What to add to a title for each channel."""
    if result.power.ndim == 2:
        return [""]
    return [
        f", {name}" for name in result.metadata.get("channels") or [f"channel {n}" for n in range(len(result.power))]
    ]
