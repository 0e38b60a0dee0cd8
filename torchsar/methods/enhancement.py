"""Point and region enhancement."""

from typing import Literal

from torchsar.methods.iterative import IterativeMethod, Learnable, Weight
from torchsar.methods.measurement import Measurement
from torchsar.parameters import equals
from torchsar.regularizers import Lp, MagnitudeGradient, Regularizer, lp
from torchsar.solvers import IRLS, ProximalGradient, Solver, irls

POINT_THRESHOLD = 2.5  # times the median; speckle exceeds this in one pixel of 75


class QuasiNewtonMethod(IterativeMethod):
    """The settings of an ℓp penalty and of the quasi-Newton iteration that minimizes it."""

    weight: Weight = "clutter"
    """The weight of the ℓp penalty. Higher leaves fewer scatterers."""
    p: Learnable = lp.P
    """The exponent, in (0, 2]. Lower is sparser."""
    epsilon: Learnable = lp.EPSILON
    """The smoothing ε in (|x|² + ε)^(p/2)."""
    step_size: Learnable = irls.STEP_SIZE
    """The step size γ."""
    inner_iterations: int = irls.INNER_ITERATIONS
    """Conjugate-gradient steps in each quasi-Newton step."""

    def penalty(self, measurement: Measurement, multiple: float) -> Lp:
        """The ℓp penalty; `multiple` is as in `weight_of`."""
        return Lp(self.p, self.weight_of("weight", measurement, multiple, self.p), self.epsilon)

    def irls(self, regularizer: Regularizer) -> IRLS:
        """The quasi-Newton solver for a regularizer."""
        return IRLS(regularizer, step_size=self.step_size, inner_iterations=self.inner_iterations, **self.loop)


class Point(QuasiNewtonMethod):
    """`½‖y − Ax‖² + weight · Σ |x|ᵖ`: narrow main lobes and no sidelobes, at the cost of the clutter."""

    name = "point"

    solver: Literal["auto", "irls", "proximal"] = "auto"
    """`auto` takes `proximal` for p = 1, and else `irls`."""

    def make_solver(self, measurement: Measurement) -> Solver:
        penalty = self.penalty(measurement, POINT_THRESHOLD)
        if self.solver == "irls" or (self.solver == "auto" and not equals(penalty.p, 1)):
            return self.irls(penalty)
        return ProximalGradient(penalty, step_size=self.step_size, **self.loop)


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
