"""Gradients for linear maps that autograd cannot see into, or need not record."""

from typing import Any

import torch
from torch import Tensor

from torchsar.linalg.hermitian import Map


def apply_linear(forward: Map, adjoint: Map, values: Tensor) -> Tensor:
    """`forward(values)`, differentiable to any order, with nothing saved for the backward pass."""
    return _Linear.apply(values, forward, adjoint)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(values: Tensor, forward: Map, adjoint: Map) -> Tensor:
        return forward(values)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Map, Map], output: Tensor) -> None:
        _, ctx.forward_map, ctx.adjoint_map = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return apply_linear(ctx.adjoint_map, ctx.forward_map, gradient), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return apply_linear(ctx.forward_map, ctx.adjoint_map, tangent)

    @staticmethod
    def vmap(info: Any, in_dims: Any, values: Tensor, forward: Map, adjoint: Map) -> tuple[Tensor, int]:
        return apply_linear(forward, adjoint, values.movedim(in_dims[0], 0)), 0
