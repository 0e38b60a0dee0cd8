"""IRLS in magnitude and phase, for penalties that see the magnitude alone."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsar.core.errors import require_count
from torchsar.core.parameters import Scalar, as_setting
from torchsar.linalg import conjugate_gradient, magnitude, phasor
from torchsar.linalg.batch import per_item, reciprocal
from torchsar.linalg.hermitian import add_product, congruent
from torchsar.regularizers.base import Regularizer, require_regularizer
from torchsar.solvers.driver import Solver, imbalance, relative_change
from torchsar.solvers.irls import STEP_SIZE, STEP_SIZES
from torchsar.solvers.problem import Problem

INNER_ITERATIONS = 6
_FAINTEST = 1e-4  # of the peak
_LEAST_STIFFNESS = 0.01  # of the diagonal of AᴴA
_RELAXING, _TIGHTENING = 0.7, 4.0
_ROUNDING = 10.0  # times eps, of the penalty


class State(NamedTuple):
    image: Tensor
    normal_image: Tensor
    size: Tensor  # the image's magnitude
    next_phases: Tensor  # with `next_size`, where momentum starts the next step
    next_size: Tensor
    penalty: Tensor
    momentum: Tensor
    damping: Tensor
    imbalance: Tensor


class PolarIRLS(Solver[State]):
    """Minimizes `½‖y − Ax‖² + regularizer(|x|)`, in far fewer steps than `IRLS` where regions are flat.

    There the majorizer is stiff, and in `IRLS` it holds the phases too, which the penalty leaves free. Here it acts
    on the magnitudes alone, and each pixel moves along its circle. Steps have momentum, and one that raises the
    objective is undone.

    >>> import torchsar as ts
    >>> solver = PolarIRLS(ts.regularizers.MagnitudeGradient(p=1, weight=0.1, epsilon=1e-8))
    >>> solver(ts.operators.Diagonal(torch.ones(1, 3)), torch.tensor([[1j, -0.95, 0.1]])).image.abs().round(decimals=3)
    tensor([[0.9250, 0.9250, 0.2000]])
    """

    def __init__(
        self,
        regularizer: Regularizer,
        *,
        step_size: Scalar = STEP_SIZE,
        inner_iterations: int = INNER_ITERATIONS,
        **settings: Any,
    ) -> None:
        super().__init__(**settings)
        self.regularizer = require_regularizer(regularizer)
        self.step_size = as_setting("step_size", step_size, STEP_SIZES)
        self.inner_iterations = require_count("inner_iterations", inner_iterations)

    def start(self, problem: Problem, image: Tensor) -> State:
        normal_image, size, ones = problem.normal(image), magnitude(image), torch.ones_like(problem.scale)
        return State(
            image=image,
            normal_image=normal_image,
            size=size,
            next_phases=phasor(image),
            next_size=size,
            penalty=problem.total(self.regularizer(image)).detach(),
            momentum=ones,
            damping=ones,
            imbalance=ones,
        )

    def step(self, problem: Problem, state: State) -> State:
        trial, size, unbalanced = self._trial(problem, state.next_phases, state.next_size, state.damping)
        normal_trial = problem.normal(trial)
        with torch.no_grad():
            penalty = problem.total(self.regularizer(trial))
            slope = torch.lerp(normal_trial, state.normal_image, 0.5) - problem.backprojection
            rise = problem.inner(trial - state.image, slope) + penalty - state.penalty
            is_undone = rise > _ROUNDING * torch.finfo(rise.dtype).eps * penalty.abs()
        image, normal_image, size, penalty = (
            torch.where(per_item(is_undone, new), old, new)
            for old, new in (
                (state.image, trial),
                (state.normal_image, normal_trial),
                (state.size, size),
                (state.penalty, penalty),
            )
        )

        momentum = ((state.momentum**2 + 0.25).sqrt() + 0.5).masked_fill_(is_undone, 1)
        push = per_item((state.momentum - 1) / momentum, image)
        is_too_bold = is_undone & (state.momentum == 1)
        return State(
            image=image,
            normal_image=normal_image,
            size=size,
            # Further along the circle, where a straight line would raise the magnitude.
            next_phases=phasor(torch.addcmul(image, image - state.image, push)),
            next_size=torch.addcmul(size, size - state.size, push).abs(),
            penalty=penalty.detach(),
            momentum=momentum,
            damping=torch.where(is_too_bold, _TIGHTENING * state.damping, _RELAXING * state.damping).clamp(1, 1e6),
            imbalance=unbalanced,
        )

    def _trial(self, problem: Problem, phases: Tensor, size: Tensor, damping: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The image and its magnitude after a Gauss–Newton step from `phases · size`, and the imbalance before it.

        With the phases taken out, real is outwards.
        """
        normal, curvature = congruent(problem.normal, phases, problem.normal.diagonal), self.regularizer.majorize(size)
        pull = curvature(size)
        residual = add_product(problem.backprojection * phases.conj(), normal, size, -1) - pull
        # A circle bends away from its tangent, against the data's pull, which is as strong as the penalty's.
        faintest = problem.shared("faintest", lambda: _FAINTEST * problem.peak(self.first_image(problem)))
        bend = pull.abs() / (size + per_item(faintest, size))
        stiffness = per_item(damping, size) * torch.add(bend, normal.diagonal, alpha=_LEAST_STIFFNESS)
        inverse = reciprocal(torch.stack([normal.diagonal + each for each in (curvature.diagonal, stiffness)], -1))
        move = self.step_size() * conjugate_gradient(
            lambda step: add_product(torch.complex(curvature(step.real), stiffness * step.imag), normal, step),
            residual,
            start=torch.zeros_like(residual),
            residual=residual,
            preconditioner=lambda values: torch.view_as_complex(torch.view_as_real(values) * inverse),
            iterations=self.inner_iterations,
            ndim=problem.ndim,
        )
        moved = move + size
        new_size = moved.real.abs()
        return phases * phasor(moved) * new_size, new_size, imbalance(problem, residual, pull)

    def fixed_point(self, problem: Problem, state: State) -> State:
        """A step with no momentum and no safeguard."""
        return state._replace(image=self._trial(problem, phasor(state.image), magnitude(state.image), state.damping)[0])

    def optimality(self, problem: Problem, state: State, drift: Tensor) -> Tensor:
        return state.imbalance

    def change(self, problem: Problem, before: State, after: State) -> Tensor:
        """Of the magnitudes: the phases of flat regions drift on long after those have settled."""
        return relative_change(problem, before.size, after.size)

    def record(self, problem: Problem, state: State) -> dict[str, Tensor]:
        return {"objective": problem.misfit(state.image, state.normal_image) + state.penalty}
