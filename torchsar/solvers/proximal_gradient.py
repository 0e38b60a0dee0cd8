"""Accelerated proximal gradient (FISTA) with adaptive restart."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsar.linalg.batch import per_item, ratio
from torchsar.parameters import Scalar, as_setting
from torchsar.regularizers import Regularizer
from torchsar.solvers.driver import Solver
from torchsar.solvers.irls import STEP_SIZE
from torchsar.solvers.problem import Problem


class State(NamedTuple):
    image: Tensor
    normal_image: Tensor
    lookahead: Tensor
    normal_lookahead: Tensor
    momentum: Tensor


class ProximalGradient(Solver[State]):
    """Minimizes `½‖y − Ax‖² + regularizer(x)` for a convex regularizer with a proximal step.

    Each step applies `AᴴA` once. `step_size` is in units of `1 / ‖AᴴA‖`; convergence is certain up to 1. The momentum
    restarts whenever it points uphill. `Solver` describes the other settings.

    >>> import torchsar as ts
    >>> solver = ProximalGradient(ts.regularizers.Lp(p=1, weight=0.25))
    >>> solver(ts.operators.Diagonal(torch.ones(1, 2)), torch.tensor([[1j, 0.1j]])).image.abs()
    tensor([[0.7500, 0.0000]])
    """

    def __init__(self, regularizer: Regularizer, *, step_size: Scalar = STEP_SIZE, **settings: Any) -> None:
        super().__init__(**settings)
        self.regularizer = regularizer
        self.step_size = as_setting("step_size", step_size)

    def first_image(self, problem: Problem) -> Tensor:
        """A step from zero, which needs no transform."""
        step = self.step_length(problem)
        return self.regularizer.prox(problem.backprojection * step, step)

    def start(self, problem: Problem, image: Tensor) -> State:
        normal_image = problem.normal(image)
        return State(image, normal_image, image, normal_image, torch.ones_like(problem.scale))

    def step(self, problem: Problem, state: State) -> State:
        step = self.step_length(problem)
        descent = problem.backprojection - state.normal_lookahead
        image = self.descend(state.image, torch.addcmul(state.lookahead, descent, step), step)
        normal_image = problem.normal(image)

        advance = image - state.image
        uphill = problem.inner(state.lookahead - image, advance) > 0
        previous = torch.where(uphill, 1, state.momentum)
        momentum = (1 + (1 + 4 * previous**2).sqrt()) / 2
        push = per_item((previous - 1) / momentum, image)
        # AᴴA is linear, so the next gradient needs no transform of its own.
        normal_lookahead = torch.addcmul(normal_image, normal_image - state.normal_image, push)
        return State(image, normal_image, torch.addcmul(image, advance, push), normal_lookahead, momentum)

    def fixed_point(self, problem: Problem, state: State) -> State:
        """A plain step: momentum does not move the fixed point."""
        step = self.step_length(problem)
        target = state.image + step * (problem.backprojection - problem.normal(state.image))
        return state._replace(image=self.descend(state.image, target, step))

    def descend(self, image: Tensor, target: Tensor, step: Tensor) -> Tensor:
        """The next image, from where a gradient step on the data term leads."""
        return self.regularizer.prox(target, step)

    def penalty(self, image: Tensor) -> Tensor:
        """The penalty that `descend` minimizes."""
        return self.regularizer.exact(image)

    def record(self, problem: Problem, state: State) -> dict[str, Tensor]:
        penalty = problem.total(self.penalty(state.image))
        return {"objective": problem.misfit(state.image, state.normal_image) + penalty}

    def step_length(self, problem: Problem) -> Tensor:
        """`step_size / ‖AᴴA‖`, shaped to broadcast against images."""
        return self.step_size() * per_item(
            ratio(torch.ones_like(problem.scale), problem.max_gain), problem.backprojection
        )
