"""Accelerated proximal gradient (FISTA) with adaptive restart."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsar.core.parameters import Scalar, as_setting
from torchsar.linalg.batch import per_item, reciprocal
from torchsar.regularizers import LearnedProx
from torchsar.regularizers.base import Regularizer, require_regularizer
from torchsar.regularizers.by_autograd import proximal_step
from torchsar.solvers.driver import Solver, imbalance
from torchsar.solvers.irls import STEP_SIZE
from torchsar.solvers.problem import Problem

_OVERSHOOT, _RETREAT = 1.1, 0.85


class State(NamedTuple):
    image: Tensor
    normal_image: Tensor
    lookahead: Tensor
    normal_lookahead: Tensor
    momentum: Tensor
    most_momentum: Tensor
    boost: Tensor
    imbalance: Tensor


class ProximalGradient(Solver[State]):
    """Minimizes `½‖y − Ax‖² + regularizer(x)` for a convex regularizer with a proximal step.

    Each step applies `AᴴA` once. `step_size` is in units of `1 / ‖AᴴA‖`; convergence is certain up to 1. A sparse image
    seldom meets that worst curvature, so steps start `boldness` times as long, and shorten whenever one overshoots.
    The momentum restarts whenever it points uphill. `Solver` describes the other settings.

    >>> import torchsar as ts
    >>> solver = ProximalGradient(ts.regularizers.Lp(p=1, weight=0.25))
    >>> solver(ts.operators.Diagonal(torch.ones(1, 2)), torch.tensor([[1j, 0.1j]])).image.abs()
    tensor([[0.7500, 0.0000]])
    """

    boldness = 2.0

    def __init__(self, regularizer: Regularizer, *, step_size: Scalar = STEP_SIZE, **settings: Any) -> None:
        super().__init__(**settings)
        self.regularizer = require_regularizer(regularizer)
        self.step_size = as_setting("step_size", step_size)

    def first_image(self, problem: Problem) -> Tensor:
        """A step from zero, which needs no transform."""
        step = self._first_boost * self.step_length(problem)
        target = problem.backprojection * step
        return self.descend(target, target, step)

    def start(self, problem: Problem, image: Tensor) -> State:
        normal_image, ones = problem.normal(image), torch.ones_like(problem.scale)
        return State(image, normal_image, image, normal_image, ones, ones, self._first_boost * ones, ones)

    def step(self, problem: Problem, state: State) -> State:
        step = self.step_length(problem) * per_item(state.boost, state.image)
        target = (problem.backprojection - state.normal_lookahead).mul_(step).add_(state.lookahead)
        image = self.descend(state.image, target, step)
        normal_image = problem.normal(image)

        advance = image - state.image
        with torch.no_grad():
            move = image - state.lookahead
            uphill = problem.inner(move, advance) < 0
            curvature = problem.inner(move, normal_image) - problem.inner(move, state.normal_lookahead)
            overshot = state.boost * curvature > _OVERSHOOT * problem.max_gain * problem.inner(move, move)
            boost = torch.where(overshot, (_RETREAT * state.boost).clamp(min=1), state.boost)
        previous = torch.where(uphill, 1, state.momentum)
        momentum = (1 + (1 + 4 * previous**2).sqrt()) / 2
        push = per_item((previous - 1) / momentum, image)
        # AᴴA is linear, so the next gradient needs no transform of its own.
        normal_lookahead = torch.lerp(normal_image, state.normal_image, -push.to(image.dtype))
        return State(
            image=image,
            normal_image=normal_image,
            lookahead=torch.addcmul(image, advance, push),
            normal_lookahead=normal_lookahead,
            momentum=momentum,
            most_momentum=torch.maximum(state.most_momentum, momentum),
            boost=boost,
            imbalance=imbalance(problem, move, (target - image) * (image != 0)),
        )

    def optimality(self, problem: Problem, state: State, drift: Tensor) -> Tensor:
        """On an oversampled grid the objective is so flat that the imbalance alone is small far from its least.

        And a step just after a restart is short for want of momentum.
        """
        return torch.maximum(state.imbalance, drift * state.most_momentum / state.momentum)

    def fixed_point(self, problem: Problem, state: State) -> State:
        """A plain step: momentum does not move the fixed point."""
        step = self.step_length(problem)
        target = state.image + step * (problem.backprojection - problem.normal(state.image))
        return state._replace(image=self.descend(state.image, target, step))

    @property
    def _first_boost(self) -> float:
        """A network does not scale with the step, so a longer step would change where it converges."""
        return 1.0 if isinstance(self.regularizer, LearnedProx) else self.boldness

    def descend(self, image: Tensor, target: Tensor, step: Tensor) -> Tensor:
        """The next image, from where a gradient step on the data term leads."""
        return proximal_step(self.regularizer, target, step, image)

    def penalty(self, image: Tensor) -> Tensor:
        """The penalty that `descend` minimizes."""
        return self.regularizer.exact(image)

    def record(self, problem: Problem, state: State) -> dict[str, Tensor]:
        penalty = problem.total(self.penalty(state.image))
        return {"objective": problem.misfit(state.image, state.normal_image) + penalty}

    def step_length(self, problem: Problem) -> Tensor:
        """`step_size / ‖AᴴA‖`, shaped to broadcast against images."""
        return self.step_size() * per_item(reciprocal(problem.max_gain), problem.backprojection)
