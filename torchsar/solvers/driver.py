"""The iteration driver: stopping, history, progress, per-iteration parameters and gradient modes, for every solver."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Literal, NamedTuple, TypeVar, get_args

import torch
from torch import Tensor, nn

from torchsar.core.autocast import in_full_precision
from torchsar.core.devices import STEPS_PER_CHECK, steps_per_check
from torchsar.core.errors import ConvergenceWarning, InputError, require_count, require_flag, unknown
from torchsar.core.parameters import NON_NEGATIVE, Given, Learned, at_iteration, require_number
from torchsar.core.reuse import reusing
from torchsar.core.tracking import is_tracked, within_transform
from torchsar.linalg.batch import largest, per_item, ratio, reciprocal
from torchsar.operators import LinearOperator
from torchsar.operators.storage import assume_operators_unchanged
from torchsar.solvers import implicit
from torchsar.solvers.checkpointing import recomputed
from torchsar.solvers.problem import Problem, require_same_space
from torchsar.solvers.solution import Solution, Stop

State = TypeVar("State", bound=tuple)
Gradient = Literal["unrolled", "checkpoint", "implicit"]
Progress = Callable[[int, int], None]

ITERATIONS = 50
_STATES_PER_STEP = 8  # roughly what a recorded step takes in memory
_LEAST_PULL = 1e-3  # of Aᴴy, for when there is no penalty
FINAL_TOLERANCE = 1e-4  # a run of fixed length counts as converged if its last change is below this


class _LoopState(NamedTuple):
    """The solver's own state, and for each item whether it is still running."""

    state: Any
    running: Tensor


class _Record(NamedTuple):
    """Of one step, per item."""

    attempted: Tensor
    accepted: Tensor
    figures: dict[str, Tensor]
    """Those by which it stops."""
    own: dict[str, Tensor]
    """What the solver adds."""


@dataclass
class Carry:
    """Hands a solve's last state to the next, which has the same data and another weight."""

    state: Any = None


class Solver(nn.Module, Generic[State]):
    """The base of all solvers. A subclass supplies `start` and `step`.

    Its state is a named tuple of tensors that lead with the batch axes, the first being the image. Because `step` is
    a pure function of the problem and the state, the driver alone decides how gradients pass through the loop.

    Without a `tolerance`, the solver takes exactly `iterations` steps, none of which waits for the device. With one,
    each batch item freezes once a step changes it by less than that, relative to its norm, and its `optimality`, for
    most solvers ‖∇f‖ / ‖∇penalty‖, is below √tolerance.

    `normalize=False` solves the literal objective, where weights carry the units of the data.

    `gradient` is `unrolled` (record every step), `checkpoint` (the same gradients in memory like √steps, by running
    the steps again) or `implicit` (the gradient of the converged solution, in constant memory).

    >>> from typing import NamedTuple
    >>> from torchsar.operators import Diagonal
    >>> class State(NamedTuple):
    ...     image: Tensor
    >>> class Landweber(Solver):
    ...     def start(self, problem, image):
    ...         return State(image)
    ...     def step(self, problem, state):
    ...         return State(state.image + 0.5 * (problem.backprojection - problem.normal(state.image)))
    >>> Landweber()(Diagonal(torch.tensor([[1.0, 2.0]])), torch.tensor([[2j, 2j]])).image.abs()
    tensor([[2.0000, 1.0000]])
    """

    has_fixed_depth = False
    """Whether its steps are stages that are complete after the last, and not an approach to a fixed point."""
    is_unrollable = True
    """Whether autograd can follow its steps. If not, its gradients can only be implicit."""
    _steps_per_check = STEPS_PER_CHECK
    """On an accelerator. It is 1 where a step costs far more than a wait."""

    def __init__(
        self,
        *,
        iterations: int = ITERATIONS,
        tolerance: float | None = None,
        normalize: bool = True,
        gradient: Gradient = "unrolled",
    ) -> None:
        super().__init__()
        if gradient not in get_args(Gradient):
            raise unknown("gradient mode", gradient, get_args(Gradient))
        self.iterations = require_count("iterations", iterations)
        self.tolerance = None if tolerance is None else require_number("tolerance", tolerance, NON_NEGATIVE)
        self.normalize, self.gradient = require_flag("normalize", normalize), gradient

    def first_image(self, problem: Problem) -> Tensor:
        """Where to begin unless the caller says: the matched filter's image."""
        diagonal = problem.normal.diagonal
        return problem.backprojection * reciprocal(diagonal)

    def start(self, problem: Problem, image: Tensor) -> State:
        """The state before the first step."""
        raise NotImplementedError

    def resume(self, first: State, last: State) -> State:
        """`first`, with whatever the `last` state of a solve at another weight holds beyond its image."""
        return first

    def step(self, problem: Problem, state: State) -> State:
        """The next state."""
        raise NotImplementedError

    def fixed_point(self, problem: Problem, state: State) -> State:
        """The map that implicit gradients go through: `step`, or a simpler one with the same fixed points."""
        return self.step(problem, state)

    def record(self, problem: Problem, state: State) -> dict[str, Tensor]:
        """Per-item figures for the history, such as the objective."""
        return {}

    def change(self, problem: Problem, before: State, after: State) -> Tensor:
        """Per item, the figure that the tolerance is compared with."""
        return relative_change(problem, before[0], after[0])

    def optimality(self, problem: Problem, state: State, drift: Tensor) -> Tensor | None:
        """Per item, how far the state is from a solution, as a share; None if a small step is proof enough.

        Where nothing better is known there is `drift`: the last change, times the number of steps so far.
        """
        return None

    def finish(self, problem: Problem, state: State) -> tuple[Tensor, dict[str, Tensor]]:
        """The image and the extras, in the units of the data."""
        return problem.to_data_units(state[0]), {}

    @in_full_precision
    @assume_operators_unchanged()
    @reusing()
    def forward(
        self,
        operator: LinearOperator,
        samples: Tensor,
        *,
        start: Tensor | None = None,
        scale: Tensor | None = None,
        adjoint: Tensor | None = None,
        carry: Carry | None = None,
        progress: Progress | None = None,
    ) -> Solution:
        """Solve each batch item, from the image `start` if given. `progress(done, most)` is called as steps are done.

        `scale` normalizes in place of the matched filter's peak, so that several solves can share their weights.
        `adjoint` is `operator.adjoint(samples)`, if that is at hand.
        """
        self.unroll(self)
        problem = Problem(operator, samples, self.normalize, scale, adjoint)
        require_same_space(self, operator)
        inputs = (
            problem.backprojection,
            *self.parameters(),
            *(each.value for each in self.modules() if isinstance(each, Given)),
        )
        wanted = torch.is_grad_enabled() and any(
            isinstance(each, Tensor) and each.requires_grad for each in (*inputs, start)
        )
        mode, problem.may_overwrite_state = self.gradient if wanted else "unrolled", not wanted
        is_followed = mode != "implicit" and any(isinstance(each, Tensor) and is_tracked(each) for each in inputs)
        if is_followed and not self.is_unrollable:
            raise InputError(f'{type(self).__name__} has gradient="implicit" only, by backward(); use IRLS')
        if mode != "unrolled" and within_transform():
            raise InputError(f'gradient="{mode}" does not work within torch.func; use "unrolled", or call backward()')

        with torch.set_grad_enabled(torch.is_grad_enabled() and mode != "implicit"):
            with at_iteration(0):
                state = self.start(problem, self.first_image(problem) if start is None else _normalized(problem, start))
            if carry is not None and type(carry.state) is type(state):
                state = self.resume(state, carry.state)
            running = torch.ones_like(problem.scale, dtype=torch.bool)
            (state, running), records = self._iterate(problem, _LoopState(state, running), mode, progress)
        status, steps, history = _outcome(records, running, may_wait=bool(self.tolerance))
        if mode == "implicit":
            if not (status == Stop.CONVERGED).all():
                message = "the solve has not converged, so its implicit gradient is inexact; raise `iterations`"
                warnings.warn(message, ConvergenceWarning, stacklevel=6)
            state = implicit.attach(partial(self.fixed_point, problem), state, len(problem.batch_shape))

        if carry is not None:
            carry.state = state
        image, extras = self.finish(problem, state)
        return Solution(image, status, steps, history, extras, type(self).__name__)

    def _iterate(
        self, problem: Problem, loop: _LoopState, mode: Gradient, progress: Progress | None
    ) -> tuple[_LoopState, list[_Record]]:
        records: dict[int, _Record] = {}
        interval = steps_per_check(problem.scale, self._steps_per_check)

        def advance(loop: _LoopState, indices: range) -> tuple[_LoopState, bool]:
            for index in indices:
                loop, record = self._advance(problem, loop, index, may_wait=bool(self.tolerance) and interval == 1)
                if index not in records:  # else this is a checkpoint's second run
                    with torch.no_grad(), at_iteration(index):
                        records[index] = record._replace(own=self.record(problem, loop.state))
                    if progress is not None:
                        progress(index + 1, self.iterations)
                if self.tolerance and (index + 1) % interval == 0 and not loop.running.any():
                    return loop, True
            return loop, False

        if mode != "checkpoint":
            return advance(loop, range(self.iterations))[0], list(records.values())
        # The first step builds what the problem shares, which must not happen in a part that runs twice.
        (loop, has_ended), length = advance(loop, range(1)), max(1, math.isqrt(self.iterations // _STATES_PER_STEP))
        for first in range(1, self.iterations, length):
            if not has_ended:
                indices = range(first, min(first + length, self.iterations))
                loop, has_ended = recomputed(partial(advance, loop, indices), self, problem.operator)
        return loop, list(records.values())

    def _advance(self, problem: Problem, loop: _LoopState, index: int, may_wait: bool) -> tuple[_LoopState, _Record]:
        """One step for the items that are still running."""
        with at_iteration(index):
            proposal = self.step(problem, loop.state)
            with torch.no_grad():
                change = self.change(problem, loop.state, proposal)
                optimality = self.optimality(problem, proposal, (index + 1) * change)
        running = accepted = loop.running & (change < math.inf)
        is_last = index == self.iterations - 1
        if self.tolerance or is_last:
            tolerance = math.inf if is_last and self.has_fixed_depth else self.tolerance or FINAL_TOLERANCE
            is_far = change > tolerance
            running = accepted & (is_far if optimality is None else is_far | ~(optimality <= math.sqrt(tolerance)))
        figures = {"change": change} | ({} if optimality is None else {"optimality": optimality})
        state = proposal if may_wait and accepted.all() else choose_state(accepted, proposal, loop.state)
        return _LoopState(state, running), _Record(loop.running, accepted, figures, {})

    def __setattr__(self, name: str, value: Any) -> None:
        # Per-iteration parameters take their length at once, so that an optimizer can be built before any solve.
        if isinstance(value, nn.Module):
            self.unroll(value)
        super().__setattr__(name, value)

    def unroll(self, owner: nn.Module) -> None:
        """Give the per-iteration parameters within `owner` one value per step."""
        if self.has_fixed_depth and self.gradient == "implicit":
            raise InputError('a trained depth has no fixed point for implicit gradients; use gradient="checkpoint"')
        for module in owner.modules():
            if isinstance(module, Learned):
                if module.per_iteration and self.gradient == "implicit":
                    raise InputError(
                        "implicit gradients need one fixed point, and per-iteration parameters change the problem at "
                        'every step; share them, or use gradient="checkpoint"'
                    )
                module.unroll(self.iterations)

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}, tolerance={self.tolerance}, gradient={self.gradient!r}"


def part_of(progress: Progress | None, index: int, count: int) -> Progress | None:
    """The progress hook for one of `count` equal stages."""
    return progress and (lambda done, most: progress(index * most + done, count * most))


def relative_change(problem: Problem, before: Tensor, after: Tensor) -> Tensor:
    """Per item, `‖after − before‖` over the larger of their norms; NaN if either is not finite."""
    if not problem.normalized:
        size = largest(before, len(problem.batch_shape))
        unit = per_item(torch.where(size > 0, reciprocal(size), 1), before)
        before, after = before * unit, after * unit
    step = after - before
    moved = problem.inner(step, step)
    return ratio(moved, torch.maximum(problem.inner(before, before), problem.inner(after, after))).sqrt()


@torch.no_grad()
def imbalance(problem: Problem, gradient: Tensor, pull: Tensor) -> Tensor:
    """Per item, the objective's `gradient` over the penalty's `pull`, which the data's must cancel at a solution.

    A small weight makes every step small, but not this.
    """
    size = problem.shared("size", lambda: largest(problem.backprojection, len(problem.batch_shape)))

    def norm(values: Tensor) -> Tensor:
        values = values if problem.normalized else values * per_item(reciprocal(size), values)
        return problem.inner(values, values).sqrt()

    floor = problem.shared("least pull", lambda: _LEAST_PULL * norm(problem.backprojection.detach()))
    return ratio(norm(gradient.detach()), norm(pull.detach()) + floor)


def cooled_change(problem: Problem, before: Tensor, after: Tensor, cooling: Tensor) -> Tensor:
    """`relative_change`, but at least 1 for items that are still `cooling`, whose small steps are no convergence."""
    moved = relative_change(problem, before, after)
    return torch.where((moved > 0) & cooling, moved.clamp(min=1), moved)


def _normalized(problem: Problem, start: Tensor) -> Tensor:
    shape = problem.backprojection.shape
    if start.shape not in (shape, shape[-problem.ndim :]):
        raise InputError(f"'start' has shape {tuple(start.shape)} but the image has {tuple(shape)}; they must match")
    return problem.to_data_units(start.to(problem.backprojection).expand(shape), power=-1)


def choose_state(accepted: Tensor, proposal: State, state: State) -> State:
    """The proposal for the accepted items, and the old state for the others."""
    pairs = zip(proposal, state, strict=True)
    return type(state)(*(new if new is old else torch.where(per_item(accepted, new), new, old) for new, old in pairs))


def _outcome(records: list[_Record], running: Tensor, may_wait: bool) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    """Each item's status and number of steps, and the history."""
    attempted = torch.stack([each.attempted for each in records])
    steps = torch.stack([each.accepted for each in records]).sum(0)
    stopped = torch.where(attempted.sum(0) > steps, Stop.NOT_FINITE, Stop.CONVERGED)
    history = {name: torch.stack([each.own[name] for each in records]) for name in records[0].own}
    for name in records[0].figures:
        history[name] = torch.where(attempted, torch.stack([each.figures[name] for each in records]), 0)
    length = int(attempted.sum(0).max()) if may_wait else len(records)  # an accelerator may have run on to its check
    return (
        torch.where(running, Stop.ITERATION_LIMIT, stopped),
        steps,
        {name: each[:length] for name, each in history.items()},
    )
