"""The polar format algorithm as a method."""

import warnings
from dataclasses import replace

from torchsar.core.errors import ModelWarning
from torchsar.measurements.base import Measurement
from torchsar.measurements.grids import DEFOCUS_LIMIT, plane_wave_error
from torchsar.measurements.pulses import PulseMeasurement
from torchsar.methods.declarations import Needs
from torchsar.methods.matched import WindowedMethod
from torchsar.solvers import Solution
from torchsar.solvers.driver import Progress
from torchsar.solvers.polar_format import polar_format, straightened


class PolarFormat(WindowedMethod):
    """The polar format algorithm: interpolation from the polar raster to a rectangular one, then an FFT."""

    name = "pfa"

    def needs(self) -> Needs:
        return replace(super().needs(), pulses=True)

    def solve(self, measurement: Measurement, progress: Progress | None) -> Solution:
        assert isinstance(measurement, PulseMeasurement)
        problem = measurement.samples, measurement.window(self.window), measurement.data.geometry, measurement.grid
        if measurement.chirp is None:
            return Solution.direct(polar_format(*problem))
        if (defocus := plane_wave_error(*problem[2:])[1]) > DEFOCUS_LIMIT:
            message = f"the polar format blurs this grid's corners by {defocus:.2g} rad; use method=matched"
            warnings.warn(message, ModelWarning, stacklevel=2)
        return Solution.direct(measurement.to_model(straightened(*problem)))
