"""Region enhancement."""

from torchsar.measurements.base import Measurement
from torchsar.methods.iterative import Learnable, Weight
from torchsar.methods.quasi_newton import QuasiNewtonMethod
from torchsar.regularizers import MagnitudeGradient
from torchsar.solvers import Solver


class Region(QuasiNewtonMethod):
    """`point`'s objective plus `region_weight · Σ |∇|x||ᵖ`, which smooths speckle and keeps edges."""

    name = "region"

    p: Learnable = 1.0
    """The exponent of both penalties, in (0, 2]."""
    epsilon: Learnable = 1e-6
    """The smoothing ε of both penalties."""
    tolerance: float | None = 3e-3
    """Looser than for `point`: the phases of flat regions drift on long after their magnitudes have settled."""
    region_weight: Weight = "clutter"
    """The weight of the penalty on the gradient of the magnitude. Higher gives flatter regions."""

    def make_solver(self, measurement: Measurement) -> Solver:
        region_weight = self.weight_of("region_weight", measurement, 0.4, self.p)
        return self.irls(self.penalty(measurement, 0.05) + MagnitudeGradient(self.p, region_weight, self.epsilon))
