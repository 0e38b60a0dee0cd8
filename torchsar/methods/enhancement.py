"""Point and region enhancement."""

from typing import Literal

from torchsar.methods.base import IterativeMethod, Learnable
from torchsar.methods.measurement import Measurement
from torchsar.parameters import NON_NEGATIVE, as_setting, equals
from torchsar.regularizers import Lp, MagnitudeGradient, Regularizer, lp
from torchsar.solvers import IRLS, ProximalGradient, Solver, irls


class QuasiNewtonMethod(IterativeMethod):
    """The settings of an ℓp penalty and of the quasi-Newton iteration that minimizes it."""

    weight: Learnable = lp.WEIGHT
    """The weight of the ℓp penalty. Higher leaves fewer scatterers."""
    p: Learnable = lp.P
    """The exponent, in (0, 2]. Lower is sparser."""
    epsilon: Learnable = lp.EPSILON
    """The smoothing ε in (|x|² + ε)^(p/2)."""
    step_size: Learnable = irls.STEP_SIZE
    """The step size γ."""
    inner_iterations: int = irls.INNER_ITERATIONS
    """Conjugate-gradient steps in each quasi-Newton step."""

    @property
    def penalty(self) -> Lp:
        """The ℓp penalty."""
        return Lp(self.p, self.weight, self.epsilon)

    def irls(self, regularizer: Regularizer) -> IRLS:
        """The quasi-Newton solver for a regularizer."""
        return IRLS(regularizer, step_size=self.step_size, inner_iterations=self.inner_iterations, **self.loop)


class Point(QuasiNewtonMethod):
    """`½‖y − Ax‖² + weight · Σ |x|ᵖ`: narrow main lobes and no sidelobes, at the cost of the clutter."""

    name = "point"

    solver: Literal["auto", "irls", "proximal"] = "auto"
    """`auto` takes proximal gradient for p = 1, where it is faster and exact, and IRLS otherwise."""

    def make_solver(self, measurement: Measurement) -> Solver:
        penalty = self.penalty
        if self.solver == "proximal" or (self.solver == "auto" and equals(penalty.p, 1)):
            return ProximalGradient(penalty, step_size=self.step_size, **self.loop)
        return self.irls(penalty)


class Region(QuasiNewtonMethod):
    """`point`'s objective plus `region_weight · Σ |∇|x||ᵖ`, which smooths speckle and keeps edges."""

    name = "region"

    weight: Learnable = 0.001
    """The weight of the penalty on the pixels."""
    p: Learnable = 1.0
    """The exponent of both penalties, in (0, 2]."""
    epsilon: Learnable = 1e-6
    """The smoothing ε of both penalties."""
    region_weight: Learnable = 0.005
    """The weight of the penalty on the gradient of the magnitude. Higher gives flatter regions."""

    def make_solver(self, measurement: Measurement) -> Solver:
        as_setting("region_weight", self.region_weight, NON_NEGATIVE)  # so that an error names this key
        return self.irls(self.penalty + MagnitudeGradient(self.p, self.region_weight, self.epsilon))
