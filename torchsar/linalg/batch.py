"""Arithmetic with one scalar per batch item. The first `batch_ndim` axes of a tensor are its batch."""

import math

import torch
from torch import Tensor
from torch.nn.functional import threshold


def per_item(values: Tensor, like: Tensor) -> Tensor:
    """Per-item scalars, shaped to broadcast against `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def per_image(values: Tensor, space_axes: int) -> Tensor:
    """One scalar for each image or volume, shaped to broadcast against them."""
    return values[..., *[None] * space_axes]


def as_rows(tensor: Tensor, batch_ndim: int) -> Tensor:
    """Each item as one real vector."""
    real = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor.unsqueeze(-1)
    return real.flatten(batch_ndim)


def inner(first: Tensor, second: Tensor, batch_ndim: int) -> Tensor:
    """The real part of each item's inner product."""
    rows = as_rows(first, batch_ndim)
    return torch.linalg.vecdot(rows, rows if second is first else as_rows(second, batch_ndim))


def multiply_add(total: Tensor, first: Tensor, second: Tensor, sign: int = 1) -> Tensor:
    """`total ± first · second`: in one pass, unless it is recorded, since the backward pass of that takes more."""
    if torch.is_grad_enabled() and (first.requires_grad or second.requires_grad):
        return torch.add(total, first * second, alpha=sign)
    return torch.addcmul(total, first, second, value=sign)


def add_multiple(first: Tensor, second: Tensor, factors: Tensor, sign: int = 1) -> Tensor:
    """`first ± factors · second`, with one real factor per item."""
    return multiply_add(first, second, per_item(factors, second), sign)


def largest(tensor: Tensor, batch_ndim: int) -> Tensor:
    """The size of each item's largest real or imaginary part, as a constant: a scale that cannot underflow."""
    return as_rows(tensor.detach(), batch_ndim).abs().amax(-1)


def ratio(numerator: Tensor, denominator: Tensor, valid: Tensor | None = None) -> Tensor:
    """The quotient of reals where the denominator is positive, else zero; with no NaN in its gradient.

    A NaN stays one, except where `valid` is false.
    """
    if valid is not None:
        numerator, denominator = torch.where(valid, numerator, 0), torch.where(valid, denominator, 0)
    return numerator / _positive_or_infinite(denominator)


def reciprocal(values: Tensor) -> Tensor:
    """`1 / values` where they are positive, else zero."""
    return _positive_or_infinite(values).reciprocal()


def _positive_or_infinite(values: Tensor) -> Tensor:
    return threshold(values, torch.finfo(values.dtype).tiny, math.inf)
