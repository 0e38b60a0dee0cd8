"""Batched, preconditioned conjugate gradients."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsar.linalg.batch import inner, largest, per_item, ratio, reciprocal

Map = Callable[[Tensor], Tensor]

_linearized: ContextVar[bool] = ContextVar("linearized", default=False)


@contextmanager
def linearized(enabled: bool = True) -> Iterator[None]:
    """Make each warm-started solve one preconditioned step along its residual.

    That has the same fixed points, and unlike conjugate gradients it is differentiable at them.
    """
    token = _linearized.set(enabled)
    try:
        yield
    finally:
        _linearized.reset(token)


@dataclass(frozen=True)
class Hermitian:
    """A Hermitian matrix, given by its product with a tensor and by its diagonal (or an estimate of it).

    >>> double = Hermitian.of_diagonal(torch.ones(2)) + Hermitian.of_diagonal(torch.ones(2))
    >>> double(torch.tensor([1.0, 2.0]))
    tensor([2., 4.])
    """

    product: Map
    diagonal: Tensor

    @classmethod
    def of_diagonal(cls, diagonal: Tensor) -> "Hermitian":
        """The diagonal matrix with these entries."""
        return cls(lambda values: values * diagonal, diagonal)

    def __call__(self, values: Tensor) -> Tensor:
        return self.product(values)

    def __add__(self, other: "Hermitian") -> "Hermitian":
        return Hermitian(lambda values: self(values) + other(values), self.diagonal + other.diagonal)

    def jacobi(self) -> Map:
        """The preconditioner that divides by the diagonal."""
        inverse = reciprocal(self.diagonal)
        return lambda values: values * inverse


def conjugate_gradient(
    matrix: Map,
    target: Tensor,
    *,
    start: Tensor | None = None,
    residual: Tensor | None = None,
    preconditioner: Map | None = None,
    iterations: int = 50,
    tolerance: float | None = None,
    ndim: int = 2,
    on_step: Callable[[Tensor], None] | None = None,
) -> Tensor:
    """Solve `matrix(x) = target` for a Hermitian positive semidefinite matrix, differentiably.

    The last `ndim` axes are one system; each item of the leading axes has its own steps. An item freezes once its
    residual is below `tolerance` times its target, or lost in rounding. Without a tolerance the loop never waits
    for the device. Pass `residual = target − matrix(start)` if it is at hand, to save a product. After each
    product, `on_step` is told what multiple of that vector the solution gains.

    >>> conjugate_gradient(lambda x: x * torch.tensor([1.0, 4.0]), torch.tensor([2.0, 2.0]), ndim=1)
    tensor([2.0000, 0.5000])
    """
    batch = target.ndim - ndim
    if residual is None:
        residual = target if start is None else target - matrix(start)
    if start is not None and _linearized.get():
        return start + (residual if preconditioner is None else preconditioner(residual))

    # Work at unit scale, so that squared norms neither underflow nor overflow.
    size = largest(target, batch)
    inverse_size = per_item(reciprocal(size), target)
    residual, unit_target = residual * inverse_size, target.detach() * inverse_size
    goal = max(tolerance or 0, torch.finfo(size.dtype).eps) ** 2 * inner(unit_target, unit_target, batch)

    correction = direction = torch.zeros_like(residual)
    alignment = torch.zeros_like(size)
    for _ in range(iterations):
        active = inner(residual.detach(), residual.detach(), batch) > goal
        if tolerance and not active.any():
            break
        smoothed = residual if preconditioner is None else preconditioner(residual)
        previous, alignment = alignment, inner(residual, smoothed, batch)
        direction = torch.addcmul(smoothed, direction, per_item(ratio(alignment, previous, active), direction))
        product = matrix(direction)
        step = per_item(ratio(alignment, inner(direction, product, batch), active), direction)
        correction = torch.addcmul(correction, direction, step)
        residual = torch.addcmul(residual, product, -step)
        if on_step is not None:
            on_step(step * per_item(size, step))

    correction = correction * per_item(size, correction)
    return correction if start is None else torch.where(per_item(size, start) == 0, 0, start + correction)
