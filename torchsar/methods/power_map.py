"""The base of the methods whose picture is a map of mean power."""

from torch import Tensor

from torchsar.data import ComplexImage
from torchsar.errors import InputError
from torchsar.measurements.base import Measurement
from torchsar.methods.iterative import SolverMethod
from torchsar.operators import Stacked
from torchsar.solvers import Solution
from torchsar.solvers.driver import Progress


class PowerMapMethod(SolverMethod):
    """Its `power` is the mean `|reflectivity|²` of each pixel, and not the power of its complex image."""

    looks: bool = False
    """Take the channels as looks at one scene, and give one map."""

    def splits(self) -> bool:
        return not self.looks

    def solve(self, measurement: Measurement, progress: Progress | None) -> Solution:
        return super().solve(self.with_looks(measurement), progress)

    def power(self, solution: Solution) -> Tensor:
        return solution.extras["power"]

    def calibration(self, measurement: Measurement) -> dict[str, Tensor]:
        return {"intensity_factor": measurement.intensity_factor}

    @staticmethod
    def has_windowed_noise(measurement: Measurement) -> bool:
        """A processor's window shapes the noise as it does the scene, so no spectrum can tell the two apart."""
        return isinstance(measurement.data, ComplexImage) and any(band.width < 1 for band in measurement.data.bands)

    def with_looks(self, measurement: Measurement) -> Measurement:
        """The channels as one problem, if they are looks."""
        if not self.looks:
            return measurement
        if measurement.samples.ndim == 2:
            raise InputError("method.looks needs several channels, but there is one")
        return measurement.with_operator(Stacked(measurement.operator, len(measurement.samples)), None)
