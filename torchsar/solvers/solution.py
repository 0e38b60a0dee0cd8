"""What every solver returns."""

from dataclasses import dataclass, field, replace
from enum import IntEnum

import torch
from torch import Tensor

from torchsar.core.errors import InputError


class Stop(IntEnum):
    """Why a batch item stopped.

    >>> Stop(0).message
    'converged'
    """

    CONVERGED = 0
    ITERATION_LIMIT = 1
    NOT_FINITE = 2

    @property
    def message(self) -> str:
        """The reason in words, with what to do about it."""
        return {
            Stop.CONVERGED: "converged",
            Stop.ITERATION_LIMIT: "stopped at the iteration limit; raise `iterations` to go further",
            Stop.NOT_FINITE: "a step gave NaN or infinity and was undone; check the data, or lower the step size",
        }[self]


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """An image, in the units of the data, and how the solver got there.

    `status` (a `Stop`) and `iterations` have the shape of the batch. Each entry of `history` is (steps, *batch):
    the relative `change`, which must fall below the tolerance; the `optimality`, which must fall below √tolerance; and
    any `objective`, of the normalized problem unless `normalize=False`. `extras` holds what a solver adds.
    """

    image: Tensor
    status: Tensor
    iterations: Tensor
    history: dict[str, Tensor]
    extras: dict[str, Tensor] = field(default_factory=dict)
    solver: str = ""
    """The name of the class that found it."""

    @staticmethod
    def direct(image: Tensor, extras: dict[str, Tensor] | None = None) -> "Solution":
        """The solution for an image (..., rows, columns) that took no iterations."""
        if not isinstance(image, Tensor):
            raise InputError(f"a solution's image must be a tensor, got {type(image).__name__}")
        steps = image.new_zeros(image.shape[:-2], dtype=torch.int64)
        return Solution(image, steps + Stop.CONVERGED, steps, {}, extras or {})

    def __repr__(self) -> str:
        if self.image.is_meta:
            return f"<Solution {tuple(self.image.shape)}>"
        ends = " / ".join(sorted(set(self.messages)))
        return f"<Solution {tuple(self.image.shape)} after {int(self.iterations.max())} iterations: {ends}>"

    @property
    def converged(self) -> Tensor:
        """Whether each batch item converged."""
        return self.status == Stop.CONVERGED

    @property
    def messages(self) -> list[str]:
        """Why each batch item stopped, in the order of `status.flatten()`."""
        return [Stop(status).message for status in self.status.flatten().tolist()]


def solution_on(solution: Solution, device: torch.device) -> Solution:
    """With its tensors on that device."""
    tensors = {name: each.to(device) for name, each in vars(solution).items() if isinstance(each, Tensor)}
    history, extras = (
        {name: each.to(device) for name, each in own.items()} for own in (solution.history, solution.extras)
    )
    return replace(solution, **tensors, history=history, extras=extras)  # type: ignore[arg-type]
