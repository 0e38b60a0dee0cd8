"""Region enhancement."""

from collections.abc import Mapping
from typing import Literal

from torchsar.measurements.base import Measurement
from torchsar.methods.declarations import Choice, Tunable
from torchsar.methods.iterative import Learnable, Weight
from torchsar.methods.quasi_newton import QuasiNewtonMethod
from torchsar.regularizers import MagnitudeGradient
from torchsar.solvers import PolarIRLS, Solver

# Of the floor; chosen by eye on Gotcha and the BTR70. With less sparsity, flat regions spread beyond their edges.
_SPARSITY, _SMOOTHING = 0.3, 0.5


class Region(QuasiNewtonMethod):
    """`point`'s objective plus `region_weight · Σ |∇|x||ᵖ`, which smooths speckle and keeps edges."""

    name = "region"

    weight: Weight = "scene"
    """The weight of the ℓp penalty. Higher gives darker ground and sharper outlines."""
    p: Learnable = 1.0
    """The exponent of both penalties, in (0, 2]."""
    epsilon: Learnable = 1e-6
    """The smoothing ε of both penalties."""
    tolerance: float | None = 3e-3
    """Looser than for `point`: the phases of flat regions drift on long after their magnitudes have settled."""
    region_weight: Weight = "scene"
    """The weight of the penalty on the gradient of the magnitude. Higher gives flatter regions."""
    solver: Literal["auto", "polar", "irls"] = "auto"
    """`polar` doubles `inner_iterations` and converges far sooner. `auto` takes it unless settings are learned."""

    def tunes(self) -> Mapping[str, Tunable | Choice]:
        on_gradient = self._tunable_weight(1e-5, 0.3, 3.0, "image", "region_weight")
        return {**self._tunes_with(0.6, 1.0), **on_gradient}

    def make_solver(self, measurement: Measurement) -> Solver:
        region_weight = self.weight_of("region_weight", measurement, 0.4, self.p, _SMOOTHING)
        on_gradient = MagnitudeGradient(self.p, region_weight, self.epsilon, space_axes=measurement.operator.space_axes)
        penalty = self.penalty(measurement, 0.05, _SPARSITY) + on_gradient
        if self.solver == "irls" or (self.solver == "auto" and self._is_trained):
            return self.irls(penalty)
        return PolarIRLS(penalty, step_size=self.step_size, inner_iterations=2 * self.inner_iterations, **self.loop)
