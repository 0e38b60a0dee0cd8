"""Gradients of a fixed point by the implicit function theorem, with no record of the way there."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchsar.core.errors import ConvergenceWarning, InputError
from torchsar.core.tracking import within_transform
from torchsar.linalg.batch import as_rows
from torchsar.linalg.conjugate_gradient import linearized
from torchsar.linalg.gmres import gmres
from torchsar.linalg.hermitian import Map

State = TypeVar("State", bound=tuple)
_TRUSTED_RESIDUAL = 1e-2


def attach(step: Callable[[State], State], state: State, batch_ndim: int) -> State:
    """`state`, a fixed point of `step`, with gradients to everything else that `step` uses.

    For `z = T(z, θ)`, a gradient `g` by `z` becomes `(∂T/∂θ)ᵀ u`, where `u = g + (∂T/∂z)ᵀ u`.
    """
    leaves = [each.detach().requires_grad_(each.is_floating_point() or each.is_complex()) for each in state]
    with linearized():
        stepped = step(type(state)(*leaves))
    moving = [index for index, each in enumerate(stepped) if each.requires_grad and each is not leaves[index]]
    inputs, outputs = [leaves[index] for index in moving], [stepped[index] for index in moving]
    attached = dict(zip(moving, _FixedPoint.apply(inputs, batch_ndim, *outputs), strict=True))
    return type(state)(*(attached.get(index, each) for index, each in enumerate(state)))


def attach_inverse(inverse: Map, solution: Tensor, residual: Tensor) -> Tensor:
    """`solution` of a Hermitian system, with the gradient `inverse(g)` to whatever its `residual` depends on."""
    if within_transform():
        raise InputError('an implicit gradient does not work within torch.func; use "unrolled", or call backward()')
    return _Inverse.apply(inverse, solution, residual)


class _Inverse(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inverse: Map, solution: Tensor, residual: Tensor) -> Tensor:
        ctx.inverse = inverse
        return solution.view_as(solution)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, None, Tensor]:
        return None, None, ctx.inverse(gradient)


class _FixedPoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inputs: list[Tensor], batch_ndim: int, *outputs: Tensor) -> tuple[Tensor, ...]:
        ctx.inputs, ctx.batch_ndim = inputs, batch_ndim
        ctx.save_for_backward(*outputs)
        return tuple(each.detach().clone() for each in inputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        outputs, batch = ctx.saved_tensors, ctx.batch_ndim
        sizes = [as_rows(each, batch).shape[-1] for each in outputs]

        def pack(tensors: Sequence[Tensor]) -> Tensor:
            return torch.cat([as_rows(each, batch) for each in tensors], -1)

        def unpack(rows: Tensor) -> list[Tensor]:
            return [_shaped_like(part, like) for part, like in zip(rows.split(sizes, -1), outputs, strict=True)]

        def matrix(rows: Tensor) -> Tensor:
            pulled = torch.autograd.grad(outputs, ctx.inputs, unpack(rows), retain_graph=True, materialize_grads=True)
            return rows - pack(pulled)

        solution, residual = gmres(matrix, pack(gradients))
        if residual > _TRUSTED_RESIDUAL:
            warnings.warn(
                f"the linear solve of an implicit gradient stopped at a relative residual of {residual:.1g}, "
                'so the gradient is inexact; raise epsilon, or use gradient="checkpoint"',
                ConvergenceWarning,
                stacklevel=1,
            )
        return None, None, *unpack(solution)


def _shaped_like(rows: Tensor, like: Tensor) -> Tensor:
    values = torch.complex(rows[..., ::2], rows[..., 1::2]) if like.is_complex() else rows
    return values.reshape(like.shape).to(like.dtype)
