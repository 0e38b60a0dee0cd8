"""The polar format algorithm as a method."""

from torchsar.analysis.polar_format import polar_format
from torchsar.measurements.base import Measurement
from torchsar.measurements.pulses import PulseMeasurement, require_pulses
from torchsar.methods.base import direct_solution
from torchsar.methods.matched import WindowedMethod
from torchsar.solvers import Solution
from torchsar.solvers.driver import Progress


class PolarFormat(WindowedMethod):
    """The polar format algorithm: interpolation from the polar raster to a rectangular one, then an FFT."""

    name = "pfa"

    def solve(self, measurement: Measurement, progress: Progress | None) -> Solution:
        require_pulses(measurement.data, "method 'pfa'")
        assert isinstance(measurement, PulseMeasurement)
        weights = measurement.window(self.window)
        return direct_solution(polar_format(measurement.samples, weights, measurement.data.geometry, measurement.grid))
