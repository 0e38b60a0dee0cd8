"""The papers' quasi-Newton method: iteratively reweighted least squares."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsar.core.errors import require_count
from torchsar.core.parameters import Range, Scalar, as_setting
from torchsar.linalg import Hermitian, conjugate_gradient
from torchsar.regularizers.base import Regularizer, require_regularizer
from torchsar.regularizers.by_autograd import linearized_at, needs_autograd, shortened
from torchsar.solvers.driver import Solver, imbalance
from torchsar.solvers.problem import Problem

STEP_SIZE = 1.0
STEP_SIZES = Range(2)  # beyond 2 a step overshoots the majorizer's minimum by more than it gains
INNER_ITERATIONS = 3


class State(NamedTuple):
    image: Tensor
    normal_image: Tensor
    imbalance: Tensor


def quasi_newton_step(
    matrix: Hermitian,
    target: Tensor,
    current: Tensor,
    step_size: Tensor | float,
    iterations: int,
    ndim: int,
    residual: Tensor | None = None,
) -> Tensor:
    """Move `step_size` of the way from `current` to the solution of `matrix(x) = target`.

    Conjugate gradients start at `current`, so even a few of their steps lower the quadratic.
    """
    solved = conjugate_gradient(
        matrix,
        target,
        start=current,
        residual=residual,
        preconditioner=matrix.jacobi(),
        iterations=iterations,
        ndim=ndim,
    )
    return solved if isinstance(step_size, float) and step_size == 1 else current + step_size * (solved - current)


class IRLS(Solver[State]):
    """Minimizes `½‖y − Ax‖² + regularizer(x)` by `x ← (1 − γ) x + γ (AᴴA + C(x))⁻¹ Aᴴy`.

    `C` is the regularizer's majorizer and γ is `step_size`. The inverse is `inner_iterations` steps of conjugate
    gradients. The objective never rises. `Solver` describes the other settings.

    >>> import torch, torchsar as ts
    >>> solver = IRLS(ts.regularizers.Lp(p=1, weight=0.25))
    >>> solver(ts.operators.Diagonal(torch.ones(1, 2)), torch.tensor([[1j, 0.1j]])).image.abs().round(decimals=3)
    tensor([[0.7500, 0.0000]])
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
        return State(image, problem.normal(image), torch.ones_like(problem.scale))

    def step(self, problem: Problem, state: State) -> State:
        """Minimize the quadratic that majorizes the objective at the current image."""
        if is_estimated := needs_autograd(self.regularizer):
            pull, curvature = linearized_at(self.regularizer, state.image)
        else:
            curvature = self.regularizer.majorize(state.image)
            pull = curvature(state.image)
        residual = problem.backprojection - state.normal_image - pull
        image = quasi_newton_step(
            problem.normal + curvature,
            problem.backprojection,
            state.image,
            self.step_size(),
            self.inner_iterations,
            problem.ndim,
            residual,
        )
        if is_estimated:  # that curvature is no bound, so the step may be too long
            move = image - state.image
            slope, bend = (
                problem.inner(move, each)
                for each in (state.normal_image - problem.backprojection, problem.normal(move))
            )
            image = state.image + shortened(self.regularizer, state.image, move, slope, bend)
        return State(image, problem.normal(image), imbalance(problem, residual, pull))

    def optimality(self, problem: Problem, state: State, drift: Tensor) -> Tensor:
        return state.imbalance

    def record(self, problem: Problem, state: State) -> dict[str, Tensor]:
        return {
            "objective": problem.misfit(state.image, state.normal_image) + problem.total(self.regularizer(state.image))
        }
