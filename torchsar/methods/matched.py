"""The conventional image."""

from dataclasses import replace

from torchsar.measurements.base import Measurement
from torchsar.methods.base import Method
from torchsar.methods.declarations import IMAGES_AND_VOLUMES, Gives, Needs
from torchsar.solvers import Solution
from torchsar.solvers.driver import Progress


class WindowedMethod(Method):
    """A method that takes no iterations, and may taper the data."""

    window: str = "none"
    """`none`, `taylor`, `hamming`, `hann` or `blackman`: lower sidelobes for a wider main lobe."""

    def needs(self) -> Needs:
        return Needs(corrections=False, working_images=12)

    def gives(self) -> Gives:
        return Gives(conventional=True)


class Matched(WindowedMethod):
    """The matched filter `Aᴴy`. For a formed image, that is the image itself, and for a stack, beamforming."""

    name = "matched"

    def needs(self) -> Needs:
        return replace(super().needs(), phase=self.window != "none", space_axes=IMAGES_AND_VOLUMES)

    def solve(self, measurement: Measurement, progress: Progress | None) -> Solution:
        return Solution.direct(measurement.reference if self.window == "none" else measurement.matched(self.window))
