"""Gradients of a non-uniform Fourier transform by its frequencies.

The derivative of `Σ x(n) · exp(j · ω · n)` by ω is the same transform of `j · n · x(n)`, so every order has one.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.tensors import cast_like, centered_range
from torchsar.core.tracking import is_tracked
from torchsar.linalg.hermitian import Map
from torchsar.operators.autograd import apply_linear


class Transform(NamedTuple):
    """Both directions of a transform of images of `shape`, as they are at the present frequencies."""

    to_samples: Map
    to_image: Map
    shape: tuple[int, ...]


def transformed(transform: Transform, values: Tensor, omega: Tensor | None, *, adjoint: bool = False) -> Tensor:
    """An image's samples, or with `adjoint` the reverse. `omega` is (axes, ...): radians per step along each."""
    if omega is not None and is_tracked(omega):
        return _AtFrequencies.apply(values, omega, transform, adjoint)
    forward, backward, _ = transform
    return apply_linear(backward, forward, values) if adjoint else apply_linear(forward, backward, values)


class _AtFrequencies(torch.autograd.Function):
    @staticmethod
    def forward(values: Tensor, omega: Tensor, transform: Transform, adjoint: bool) -> Tensor:
        return transform.to_image(values) if adjoint else transform.to_samples(values)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, Transform, bool], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.save_for_forward(*inputs[:2])
        ctx.transform, ctx.adjoint = inputs[2:]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None, None]:
        (values, omega), transform = ctx.saved_tensors, ctx.transform
        image, samples = (gradient, values) if ctx.adjoint else (values, gradient)
        slopes = (transformed(transform, ramp * image, omega) for ramp in _ramps(transform, image))
        by_omega = torch.stack([(samples.conj() * each).real.sum_to_size(omega.shape[1:]) for each in slopes])
        return transformed(transform, gradient, omega, adjoint=not ctx.adjoint), by_omega.to(omega), None, None

    @staticmethod
    def jvp(ctx: Any, by_values: Tensor, by_omega: Tensor, *_: Any) -> Tensor:
        (values, omega), transform = ctx.saved_tensors, ctx.transform
        tangent = transformed(transform, by_values, omega, adjoint=ctx.adjoint)
        for ramp, change in zip(_ramps(transform, values), cast_like(by_omega, values), strict=True):
            if ctx.adjoint:
                tangent = tangent + ramp.conj() * transformed(transform, change * values, omega, adjoint=True)
            else:
                tangent = tangent + change * transformed(transform, ramp * values, omega)
        return tangent

    @staticmethod
    def vmap(info: Any, in_dims: Any, values: Tensor, omega: Tensor, transform: Transform, adjoint: bool) -> Any:
        if in_dims[1] is not None:
            raise InputError("vmap cannot run over a geometry; give its positions a leading axis instead")
        return transformed(transform, values.movedim(in_dims[0], 0), omega, adjoint=adjoint), 0


def _ramps(transform: Transform, like: Tensor) -> list[Tensor]:
    ramps = (1j * cast_like(centered_range(count), like) for count in transform.shape)
    return [each.view(-1, *[1] * (len(transform.shape) - 1 - axis)) for axis, each in enumerate(ramps)]
