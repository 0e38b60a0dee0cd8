"""Point enhancement."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

from torchsar.core.parameters import equals
from torchsar.measurements.base import Measurement
from torchsar.methods.declarations import Choice, Gives, TrainingTraits, Tunable
from torchsar.methods.quasi_newton import QuasiNewtonMethod
from torchsar.solvers import MajorMinor, ProximalGradient, Solver

POINT_THRESHOLD = 2.5  # times the median; speckle exceeds this in one pixel of 75


class Point(QuasiNewtonMethod):
    """`½‖y − Ax‖² + weight · Σ |x|ᵖ`: narrow main lobes and no sidelobes, at the cost of the clutter."""

    name = "point"

    solver: Literal["auto", "irls", "proximal", "cycles"] = "auto"
    """`auto` takes `cycles` where they are faster; else `proximal` for p = 1, and `irls` for any other."""

    def gives(self) -> Gives:
        return Gives(erases_clutter=isinstance(self.weight, str) and self.weight == "clutter")

    def tunes(self) -> Mapping[str, Tunable | Choice]:
        return self._tunes_with(0.8, 0.5, 1.0)

    def _training_traits(self) -> TrainingTraits:
        return replace(super()._training_traits(), for_denoiser={"solver": "proximal"})

    def make_solver(self, measurement: Measurement) -> Solver:
        penalty = self.penalty(measurement, POINT_THRESHOLD)
        if self.solver == "cycles" or (self.solver == "auto" and self.suits_cycles(measurement, penalty)):
            return MajorMinor(penalty, **self.loop)
        if self.solver == "irls" or (self.solver == "auto" and not equals(penalty.p, 1)):
            return self.irls(penalty)
        return ProximalGradient(penalty, step_size=self.step_size, **self.loop)
