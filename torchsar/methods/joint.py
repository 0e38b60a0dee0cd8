"""Joint enhancement of several channels."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.parameters import equals
from torchsar.data import PhaseHistory
from torchsar.linalg.batch import ratio
from torchsar.measurements.base import Measurement
from torchsar.methods.declarations import Choice, Gives, Needs, Tunable
from torchsar.methods.iterative import Learnable
from torchsar.methods.point import POINT_THRESHOLD
from torchsar.methods.quasi_newton import QuasiNewtonMethod
from torchsar.products import Map, Scalar
from torchsar.products.channels import Heights, RelativePhase
from torchsar.products.interferometry import Baseline, coherence, relative_phase
from torchsar.regularizers import GroupLp, Lp
from torchsar.solvers import IRLS, JointDescent, LagrangeNewton, MajorMinor, ProximalGradient, Solution, Solver, irls
from torchsar.solvers.driver import Progress


class Joint(QuasiNewtonMethod):
    """`point` on all channels at once, so that they keep the same pixels and the phase between them."""

    name = "joint"

    solver: Literal["group", "gradient", "newton", "cycles", "unrolled"] = "group"
    """`group` shares the support only, by `cycles` where they are faster and else `unrolled`. `gradient` and `newton`
    share the magnitude, which suits interferometry only."""
    magnitude_step: Learnable = irls.STEP_SIZE
    """γ1 of `gradient`."""
    phase_step: Learnable = irls.STEP_SIZE
    """γ2 of `gradient`."""
    inner_iterations: int | None = None  # type: ignore[assignment]
    """Conjugate-gradient steps in each step of `group` or `newton`; null takes the solver's own default."""
    iterations: int = 300
    """The most steps to take."""

    def needs(self) -> Needs:
        return replace(super().needs(), channels=2, joint_channels=True)

    def gives(self) -> Gives:
        extras = {
            "relative_phase": RelativePhase(),
            "coherence": Map(),
            "points": Heights(),
            "height_ambiguity": Scalar(),
        }
        return Gives(extras=extras, title=f"joint: {self.solver}")

    def tunes(self) -> Mapping[str, Tunable | Choice]:
        return self._tunes_with(0.8, 0.5, 1.0)

    def solve(self, measurement: Measurement, progress: Progress | None) -> Solution:
        solution = super().solve(measurement, progress)
        images, data = solution.image.detach(), measurement.data
        # Lone enhanced points are always coherent, so coherence is read from the matched filter.
        extras = {"relative_phase": relative_phase(images), "coherence": coherence(measurement.reference.detach())}
        if isinstance(data, PhaseHistory) and images.ndim == 3 and (baseline := Baseline.of(data.geometry)):
            extras["points"] = baseline.points(images, measurement.grid)
            extras["height_ambiguity"] = extras["points"].new_tensor(baseline.ambiguity)
        return replace(solution, extras=extras)

    def _of_problem(self, level: Tensor, measurement: Measurement) -> Tensor:
        """The channels share one normalization, so each one's level counts by its share of the highest peak."""
        peaks = measurement.levels.peak
        return (level.flatten() * ratio(peaks, peaks.max())).mean()

    def make_solver(self, measurement: Measurement) -> Solver:
        weight = self.weight_of("weight", measurement, POINT_THRESHOLD, self.p)
        inner: dict[str, Any] = {} if self.inner_iterations is None else self.pick("inner_iterations")
        if measurement.grid.is_volume and self.solver not in ("group", "unrolled"):
            raise InputError(f"method.solver={self.solver} works on images; for a volume, use group")
        if self.solver == "gradient":
            return JointDescent(
                Lp(self.p, weight, self.epsilon), **self.pick("magnitude_step", "phase_step"), **self.loop
            )
        if self.solver == "newton":
            return LagrangeNewton(Lp(self.p, weight, self.epsilon), **inner, **self.loop)
        penalty = GroupLp(self.p, weight, self.epsilon, space_axes=measurement.operator.space_axes)
        if self.solver == "cycles" or (self.solver == "group" and self.suits_cycles(measurement, penalty)):
            return MajorMinor(penalty, **self.loop)
        return (
            ProximalGradient(penalty, step_size=self.step_size, **self.loop)
            if equals(penalty.p, 1)
            else IRLS(penalty, step_size=self.step_size, **inner, **self.loop)
        )
