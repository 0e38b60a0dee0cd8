"""The base of the methods whose picture is a map of mean power."""

from dataclasses import replace

from torchsar.core.errors import InputError
from torchsar.data import ComplexImage
from torchsar.measurements.base import Measurement
from torchsar.methods.base import Method
from torchsar.methods.declarations import Gives, Needs, TrainingTraits
from torchsar.products import Scalar
from torchsar.solvers import Solution
from torchsar.solvers.driver import Progress


class PowerMapMethod(Method):
    """Its `power` is the mean `|reflectivity|²` of each pixel, and not the power of its complex image."""

    looks: bool = False
    """Take the channels as looks at one scene, and give one map."""

    def needs(self) -> Needs:
        return Needs(joint_channels=self.looks)

    def gives(self) -> Gives:
        return Gives(extras={"noise": Scalar()}, mean_power=True)

    def solve(self, measurement: Measurement, progress: Progress | None) -> Solution:
        self._require_looks(measurement)
        solution = super().solve(measurement, progress)
        noise = {name: each / measurement.noise_gain for name, each in solution.extras.items() if name == "noise"}
        return replace(solution, extras=solution.extras | noise)

    def _training_traits(self) -> TrainingTraits:
        return replace(super()._training_traits(), for_looks={"looks": True})

    @staticmethod
    def has_windowed_noise(measurement: Measurement) -> bool:
        """A processor's window shapes the noise as it does the scene, so no spectrum can tell the two apart."""
        return isinstance(measurement.data, ComplexImage) and any(band.width < 1 for band in measurement.data.bands)

    def with_looks(self, measurement: Measurement) -> Measurement:
        """The channels as one problem, if they are looks."""
        self._require_looks(measurement)
        return measurement.with_joint_channels() if self.looks else measurement

    def _require_looks(self, measurement: Measurement) -> None:
        if self.looks and measurement.samples.ndim == 2:
            raise InputError("method.looks needs several channels, but there is one")
