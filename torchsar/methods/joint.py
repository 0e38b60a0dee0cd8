"""Joint enhancement of several channels."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

from torch import Tensor

from torchsar import plotting
from torchsar.data import PhaseHistory
from torchsar.errors import InputError
from torchsar.linalg.batch import ratio
from torchsar.methods.base import channel_labels
from torchsar.methods.enhancement import POINT_THRESHOLD, QuasiNewtonMethod
from torchsar.methods.interferometry import Baseline, coherence, relative_phase
from torchsar.methods.iterative import Learnable
from torchsar.methods.measurement import Measurement
from torchsar.operators import Stacked
from torchsar.parameters import equals
from torchsar.regularizers import GroupLp, Lp
from torchsar.solvers import IRLS, JointDescent, LagrangeNewton, ProximalGradient, Solution, Solver, irls
from torchsar.solvers.driver import Progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchsar.methods.result import Reconstruction

_POINT_COLUMNS = ("x_m", "y_m", "z_m", "amplitude", "relative_phase_rad")


class Joint(QuasiNewtonMethod):
    """`point` on all channels at once, so that they keep the same pixels and the phase between them."""

    name = "joint"

    solver: Literal["group", "gradient", "newton"] = "group"
    """`group` shares the support only. `gradient` and `newton` share the magnitude, which suits interferometry only."""
    magnitude_step: Learnable = irls.STEP_SIZE
    """γ1 of `gradient`."""
    phase_step: Learnable = irls.STEP_SIZE
    """γ2 of `gradient`."""
    inner_iterations: int | None = None  # type: ignore[assignment]
    """Conjugate-gradient steps in each step of `group` or `newton`; null takes the solver's own default."""
    iterations: int = 300
    """The most steps to take."""

    def splits(self) -> bool:
        return False

    def solve(self, measurement: Measurement, progress: Progress | None) -> Solution:
        if measurement.samples.ndim == 2 or len(measurement.samples) == 1:
            raise InputError("method 'joint' needs at least two channels, but there is one; use method=point")
        stacked = Stacked(measurement.operator, len(measurement.samples))
        solution = super().solve(measurement.through(stacked, measurement.start), progress)
        images, data = solution.image.detach(), measurement.data
        # Lone enhanced points are always coherent, so coherence is read from the matched filter.
        extras = {"relative_phase": relative_phase(images), "coherence": coherence(measurement.reference.detach())}
        if isinstance(data, PhaseHistory) and (baseline := Baseline.of(data.geometry)):
            extras["points"] = baseline.points(images, measurement.grid)
            extras["height_ambiguity"] = extras["points"].new_tensor(baseline.ambiguity)
        return replace(solution, extras=extras)

    def per_problem(self, values: Tensor) -> Tensor:
        return values.mean()

    def clutter_level(self, measurement: Measurement) -> Tensor:
        """The channels share one normalization, so each one's level counts by its share of the highest peak."""
        levels = measurement.levels
        return (levels.clutter.flatten() * ratio(levels.peak, levels.peak.max())).mean()

    def make_solver(self, measurement: Measurement) -> Solver:
        weight = self.weight_of("weight", measurement, POINT_THRESHOLD, self.p)
        inner: dict[str, Any] = {} if self.inner_iterations is None else self.pick("inner_iterations")
        if self.solver == "gradient":
            return JointDescent(
                Lp(self.p, weight, self.epsilon), **self.pick("magnitude_step", "phase_step"), **self.loop
            )
        if self.solver == "newton":
            return LagrangeNewton(Lp(self.p, weight, self.epsilon), **inner, **self.loop)
        penalty = GroupLp(self.p, weight, self.epsilon)
        return (
            ProximalGradient(penalty, step_size=self.step_size, **self.loop)
            if equals(penalty.p, 1)
            else IRLS(penalty, step_size=self.step_size, **inner, **self.loop)
        )

    def tables(self, result: "Reconstruction") -> dict[str, list[dict[str, Any]]]:
        if "points" not in result.extras:
            return {}
        return {"points": [dict(zip(_POINT_COLUMNS, row, strict=True)) for row in result.extras["points"].tolist()]}

    def preview(self, result: "Reconstruction") -> "Figure":
        """The mean power of the channels, and the phase between the first and its strongest partner as hue."""
        grid, power, labels = result.grid, result.power.mean(0), channel_labels(result)
        other = int(result.power[1:].sum((1, 2)).argmax())
        figure, axes = plotting.new_figure(2, 2, grid.extent[1] / grid.extent[0])
        matched, phases = result.matched_power.mean(0), plotting.colour_key(-math.pi, math.pi, "hsv")
        scale = plotting.Scale.showing(matched)
        for each, panel in zip(axes[0], [("matched filter", matched), (f"joint: {self.solver}", power)], strict=True):
            plotting.add_colour_bar(figure, plotting.show_power(each, panel, grid, scale), each, scale)
        pair = f"{labels[other + 1]} against{labels[0][1:]}"
        picture = plotting.show(
            axes[1, 0], result.extras["coherence"][other].cpu().numpy(), grid, f"coherence{pair}", vmin=0, vmax=1
        )
        figure.colorbar(picture, ax=axes[1, 0], aspect=25)
        plotting.show_hue(
            axes[1, 1], (f"phase{pair}", power), result.extras["relative_phase"][other], grid, scale, phases
        )
        figure.colorbar(phases, ax=axes[1, 1], label="rad", aspect=25)
        return figure
