"""Arithmetic with one scalar per batch item. The first `batch_ndim` axes of a tensor are its batch."""

import torch
from torch import Tensor


def per_item(values: Tensor, like: Tensor) -> Tensor:
    """Per-item scalars, shaped to broadcast against `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def as_rows(tensor: Tensor, batch_ndim: int) -> Tensor:
    """Each item as one real vector."""
    real = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor.unsqueeze(-1)
    return real.flatten(batch_ndim)


def inner(first: Tensor, second: Tensor, batch_ndim: int) -> Tensor:
    """The real part of each item's inner product."""
    rows = as_rows(first, batch_ndim)
    return torch.linalg.vecdot(rows, rows if second is first else as_rows(second, batch_ndim))


def largest(tensor: Tensor, batch_ndim: int) -> Tensor:
    """The size of each item's largest real or imaginary part, as a constant: a scale that cannot underflow."""
    return as_rows(tensor.detach(), batch_ndim).abs().amax(-1)


def ratio(numerator: Tensor, denominator: Tensor, valid: Tensor | None = None) -> Tensor:
    """The quotient where the denominator is positive (and `valid`), else zero; with no NaN in its gradient."""
    usable = denominator > torch.finfo(denominator.dtype).tiny
    usable = usable if valid is None else usable & valid
    return torch.where(usable, numerator, 0) / torch.where(usable, denominator, 1)


def reciprocal(values: Tensor) -> Tensor:
    """`1 / values` where they are positive, else zero."""
    return ratio(torch.ones_like(values), values)
