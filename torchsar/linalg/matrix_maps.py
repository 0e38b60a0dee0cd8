"""Maps that hold a Hermitian matrix in each pixel, shaped (channels, channels, rows, columns)."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_SQUARINGS = 5


def outer(vectors: Tensor) -> Tensor:
    """`z zᴴ` of images (channels, rows, columns)."""
    return vectors[:, None] * vectors.conj()


def diagonal(matrices: Tensor) -> Tensor:
    """Real maps (channels, rows, columns)."""
    return matrices.diagonal(dim1=0, dim2=1).movedim(-1, 0).real


def identity(like: Tensor) -> Tensor:
    """It broadcasts against matrices or vectors `like`."""
    return torch.eye(len(like), dtype=like.real.dtype, device=like.device)[..., None, None]


def hermitian_part(matrices: Tensor) -> Tensor:
    """What rounding left of the symmetry, made exact."""
    return (matrices + matrices.transpose(0, 1).conj()) / 2


def loaded(matrices: Tensor, share: float) -> Tensor:
    """With the diagonal raised by a share of itself."""
    return matrices * (1 + share * identity(matrices))


def product(first: Tensor, second: Tensor) -> Tensor:
    """The matrix product in each pixel."""
    result = first[:, 0, None] * second[0]
    for index in range(1, len(second)):
        result = torch.addcmul(result, first[:, index, None], second[index])
    return result


def exponential(matrices: Tensor) -> Tensor:
    """About `exp(M)`, as a square, so that it is never indefinite. It is good to 1% for eigenvalues within ±3."""
    small = matrices / 2**_SQUARINGS
    result = identity(matrices) + small + product(small, small) / 2
    for _ in range(_SQUARINGS):
        result = product(result, result)
    return result


def per_pixel(matrices: Tensor) -> Tensor:
    """As (rows, columns, channels, channels), for `torch.linalg`."""
    return matrices.permute(2, 3, 0, 1)


def function_of(matrices: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """The matrices with `function` applied to their eigenvalues. Equal eigenvalues leave the gradient finite."""
    return _OfEigenvalues.apply(per_pixel(matrices), function).permute(2, 3, 0, 1).contiguous()


class _OfEigenvalues(torch.autograd.Function):
    """The derivative is Daleckii and Krein's: in the eigenvectors' basis, a product with divided differences."""

    @staticmethod
    def forward(context: Any, matrices: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        values, vectors = torch.linalg.eigh(matrices)
        context.function = function
        context.save_for_backward(values, vectors)
        return (vectors * function(values)[..., None, :]) @ vectors.mH

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        values, vectors = context.saved_tensors
        with torch.enable_grad():
            mapped = context.function(free := values.detach().requires_grad_())
            (slopes,) = torch.autograd.grad(mapped.sum(), free)
        gaps, rises = (each[..., :, None] - each[..., None, :] for each in (values, mapped.detach()))
        is_close = gaps.abs() < torch.finfo(gaps.dtype).eps ** 0.5
        divided = torch.where(is_close, slopes[..., None], rises / gaps.where(~is_close, 1))
        inner = vectors.mH @ (gradient + gradient.mH) @ vectors / 2
        return vectors @ (divided * inner) @ vectors.mH, None
