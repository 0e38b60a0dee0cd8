"""The conventional image."""

from torchsar.measurements.base import Measurement
from torchsar.methods.base import Method, direct_solution
from torchsar.solvers import Solution
from torchsar.solvers.driver import Progress


class WindowedMethod(Method):
    """A method that takes no iterations, and may taper the data."""

    window: str = "none"
    """`none`, `taylor`, `hamming`, `hann` or `blackman`: lower sidelobes for a wider main lobe."""

    def working_images(self) -> int:
        return 12


class Matched(WindowedMethod):
    """The matched filter `Aᴴy`. For a formed image, that is the image itself."""

    name = "matched"

    def solve(self, measurement: Measurement, progress: Progress | None) -> Solution:
        return direct_solution(measurement.reference if self.window == "none" else measurement.matched(self.window))
