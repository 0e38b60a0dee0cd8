"""The base of the methods with an ℓp penalty."""

from torchsar.measurements.base import Measurement
from torchsar.methods.iterative import IterativeMethod, Learnable, Weight
from torchsar.regularizers import Lp, Regularizer, lp
from torchsar.solvers import IRLS, irls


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
