"""Batched, preconditioned conjugate gradients."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from torchsar.core.autocast import in_full_precision
from torchsar.core.devices import STEPS_PER_CHECK, steps_per_check
from torchsar.linalg.batch import add_multiple, inner, largest, per_item, ratio, reciprocal
from torchsar.linalg.hermitian import Map, add_product

_SUDDEN_STEPS = 8  # a solve that has taken more is too slow to fall from rounding into underflow between two checks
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


@in_full_precision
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
        residual = target if start is None else add_product(target, matrix, start, -1)
    if start is not None and _linearized.get():
        return start + (residual if preconditioner is None else preconditioner(residual))

    # Work at unit scale, so that squared norms neither underflow nor overflow.
    size = largest(target, batch)
    inverse_size = per_item(reciprocal(size), target)
    residual, unit_target = residual * inverse_size, target.detach() * inverse_size
    goal = max(tolerance or 0, torch.finfo(size.dtype).eps) ** 2 * inner(unit_target, unit_target, batch)

    correction, direction, alignment = torch.zeros_like(residual), residual, size
    for index in range(iterations):
        if tolerance or preconditioner is None or index < _SUDDEN_STEPS or index % STEPS_PER_CHECK == 0:
            energy = inner(residual, residual, batch)
            active = energy > goal
        if tolerance and index % steps_per_check(active) == 0 and not active.any():
            break
        smoothed = residual if preconditioner is None else preconditioner(residual)
        previous, alignment = alignment, energy if preconditioner is None else inner(residual, smoothed, batch)
        direction = add_multiple(smoothed, direction, ratio(alignment, previous)) if index else smoothed
        product = matrix(direction)
        step = ratio(alignment, inner(direction, product, batch) * active)
        correction = add_multiple(correction, direction, step)
        if index < iterations - 1:
            residual = add_multiple(residual, product, step, sign=-1)
        if on_step is not None:
            on_step(per_item(step * size, direction))

    if start is None:
        return correction * per_item(size, correction)
    return add_multiple(start * per_item(size.sign(), start), correction, size)  # a zero target has a zero solution
