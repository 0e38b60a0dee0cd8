"""Channels of equal magnitude by the Lagrange–Newton method (Ramakrishnan, Ertin and Moses)."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsar.core.errors import require_count
from torchsar.linalg import Hermitian, conjugate_gradient, magnitude, phasor, squared_magnitude
from torchsar.linalg.batch import per_item, ratio, reciprocal
from torchsar.regularizers import Lp
from torchsar.solvers.driver import Solver, imbalance, relative_change
from torchsar.solvers.joint_descent import equalized, require_pixelwise
from torchsar.solvers.problem import Problem

INNER_ITERATIONS = 8
_STEEPEST_FALL = 0.1  # a magnitude keeps this share of itself: the penalty has a cusp at zero that Newton cannot see
_RELAXING, _TIGHTENING = 0.5, 6.0


class State(NamedTuple):
    image: Tensor
    normal_image: Tensor
    damping: Tensor
    attempt: Tensor  # the relative size of the last step tried, taken or not
    imbalance: Tensor


class LagrangeNewton(Solver[State]):
    """Minimizes `Σ_c ½‖y_c − A_c x_c‖² + penalty(x_c)` subject to equal `|x_c|`, for a `Stacked` operator.

    The Lagrangian adds `Σ ½ β_c |x_c|²` with `Σ_c β_c = 0` at each pixel. Its Newton system is indefinite, and
    singular where all channels vanish. It is therefore solved in the null space of the constraints, by conjugate
    gradients, with damping that falls after each step that lowers the objective. Any other step is undone.

    >>> import torchsar as ts
    >>> operator = ts.operators.Stacked(ts.operators.Diagonal(torch.ones(1, 1)), 2)
    >>> LagrangeNewton(Lp(p=1, weight=0.1))(operator, torch.tensor([[[1.0]], [[0.6j]]])).image.abs().flatten()
    tensor([0.7000, 0.7000])
    """

    def __init__(self, regularizer: Lp, *, inner_iterations: int = INNER_ITERATIONS, **settings: Any) -> None:
        super().__init__(**settings)
        self.regularizer = require_pixelwise(regularizer, "cost", "p", "epsilon")
        self.inner_iterations = require_count("inner_iterations", inner_iterations)

    def start(self, problem: Problem, image: Tensor) -> State:
        image, ones = equalized(problem, image), torch.ones_like(problem.scale)
        return State(image, problem.normal(image), ones, ones, ones)

    def hessian(self, problem: Problem, image: Tensor, multipliers: Tensor) -> Hermitian:
        """The Hessian of the Lagrangian by the images. It is linear over the reals only."""
        penalty, power, normal = self.regularizer, squared_magnitude(image), problem.normal
        weights = penalty.reweight(power)
        bend = weights * (penalty.p() - 2) / (power + penalty.epsilon())
        return Hermitian(
            lambda step: normal(step) + (weights + multipliers) * step + bend * (image.conj() * step).real * image,
            normal.diagonal + weights,
        )

    def step(self, problem: Problem, state: State) -> State:
        image, phases, size = state.image, phasor(state.image), magnitude(state.image)
        weights = self.regularizer.reweight(size.square())
        slope = state.normal_image - problem.backprojection
        gradient = (slope + weights * image) * phases.conj()
        multipliers = ratio(
            gradient.real.mean(-3, keepdim=True) - gradient.real, size, size > 1e-8 * size.amax((-2, -1), True)
        )

        # With the phases taken out, a step along the constraints has one real part and free imaginary parts.
        def tangent(step: Tensor) -> Tensor:
            return torch.complex(step.real.mean(-3, keepdim=True).expand_as(step), step.imag)

        hessian = self.hessian(problem, image, multipliers)
        damping = per_item(state.damping, image)
        # The damping across the phase also cancels any negative curvature from the multipliers.
        radial = damping * weights
        across = damping * weights + (-multipliers).clamp(min=0) * damping.clamp(max=1).sqrt()
        inverse = reciprocal(hessian.diagonal + radial)
        move = conjugate_gradient(
            lambda step: tangent(
                hessian(step * phases) * phases.conj() + torch.complex(radial * step.real, across * step.imag)
            ),
            -tangent(gradient),
            preconditioner=lambda residual: tangent(residual * inverse),
            iterations=self.inner_iterations,
            ndim=3,
        )
        moved = torch.maximum(size + move.real, _STEEPEST_FALL * size).mean(-3, keepdim=True)
        trial = phases * phasor(torch.complex(size, move.imag)) * moved
        normal_trial = problem.normal(trial)

        # From differences, which do not cancel as two objectives would.
        rise = problem.inner(trial - image, slope + (normal_trial - state.normal_image) / 2)
        rise = rise + problem.total(self.regularizer.cost(moved.square()) - self.regularizer.cost(size.square()))
        taken = ~(rise > 0)
        return State(
            torch.where(per_item(taken, image), trial, image),
            torch.where(per_item(taken, image), normal_trial, state.normal_image),
            (state.damping * torch.where(taken, _RELAXING, _TIGHTENING)).clamp(1e-6, 1e6),
            relative_change(problem, image.detach(), trial.detach()),
            imbalance(problem, tangent(gradient), weights * image),
        )

    def fixed_point(self, problem: Problem, state: State) -> State:
        """A majorized gradient step along the constraints, which has no safeguard to get stuck at."""
        size = magnitude(state.image).mean(-3, keepdim=True)
        step = 1 / per_item(problem.max_gain, state.image)
        target = state.image + step * (problem.backprojection - problem.normal(state.image))
        return state._replace(image=equalized(problem, target) / (1 + step * self.regularizer.reweight(size.square())))

    def change(self, problem: Problem, before: State, after: State) -> Tensor:
        return after.attempt

    def optimality(self, problem: Problem, state: State, drift: Tensor) -> Tensor:
        """Damping shortens a step that keeps being rejected, wherever it is."""
        return state.imbalance

    def record(self, problem: Problem, state: State) -> dict[str, Tensor]:
        misfit = problem.misfit(state.image, state.normal_image)
        return {"objective": misfit + problem.total(self.regularizer(state.image))}
