"""The polar format algorithm as a method."""

import warnings

from torchsar.analysis.polar_format import polar_format, straightened
from torchsar.errors import ModelWarning
from torchsar.measurements.base import Measurement
from torchsar.measurements.grids import DEFOCUS_LIMIT, plane_wave_error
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
        problem = measurement.samples, measurement.window(self.window), measurement.data.geometry, measurement.grid
        if measurement.chirp is None:
            return direct_solution(polar_format(*problem))
        if (defocus := plane_wave_error(*problem[2:])[1]) > DEFOCUS_LIMIT:
            message = f"the polar format blurs this grid's corners by {defocus:.2g} rad; use method=matched"
            warnings.warn(message, ModelWarning, stacklevel=2)
        return direct_solution(measurement.to_model(straightened(*problem)))
