"""The two conventional images."""

from torchsar.methods.base import Method, direct_solution
from torchsar.methods.measurement import Measurement, PulseMeasurement
from torchsar.methods.polar_format import polar_format
from torchsar.methods.setup import require_pulses
from torchsar.solvers import Solution
from torchsar.solvers.driver import Progress


class _Windowed(Method):
    window: str = "none"
    """`none`, `taylor`, `hamming`, `hann` or `blackman`: lower sidelobes for a wider main lobe."""

    def working_images(self) -> int:
        return 12


class Matched(_Windowed):
    """The matched filter `Aᴴy`. For a formed image, that is the image itself."""

    name = "matched"

    def solve(self, measurement: Measurement, progress: Progress | None) -> Solution:
        return direct_solution(measurement.reference if self.window == "none" else measurement.matched(self.window))


class PolarFormat(_Windowed):
    """The polar format algorithm: interpolation from the polar raster to a rectangular one, then an FFT."""

    name = "pfa"

    def solve(self, measurement: Measurement, progress: Progress | None) -> Solution:
        require_pulses(measurement.data, "method 'pfa'")
        assert isinstance(measurement, PulseMeasurement)
        weights = measurement.window(self.window)
        return direct_solution(polar_format(measurement.samples, weights, measurement.data.geometry, measurement.grid))
