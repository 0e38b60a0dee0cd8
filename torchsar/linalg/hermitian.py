"""Hermitian matrices that are known by their products."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsar.linalg.batch import multiply_add, reciprocal

Map = Callable[[Tensor], Tensor]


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
        return scaled(lambda values: values, diagonal, diagonal)

    def __call__(self, values: Tensor) -> Tensor:
        return self.product(values)

    def __add__(self, other: "Hermitian") -> "Hermitian":
        return Hermitian(lambda values: add_product(self(values), other, values), self.diagonal + other.diagonal)

    def jacobi(self) -> Map:
        """The preconditioner that divides by the diagonal."""
        inverse = reciprocal(self.diagonal)
        return lambda values: values * inverse


@dataclass(frozen=True)
class _Scaled(Hermitian):
    unscaled: Map
    factor: Tensor


def scaled(product: Map, factor: Tensor, diagonal: Tensor) -> Hermitian:
    """A matrix whose product ends in an elementwise `factor`, for which the functions below need no pass of its own."""
    return _Scaled(lambda values: product(values) * factor, diagonal, product, factor)


def add_product(total: Tensor, matrix: Map, values: Tensor, sign: int = 1) -> Tensor:
    """`total ± matrix(values)`."""
    if isinstance(matrix, _Scaled):
        return multiply_add(total, matrix.unscaled(values), matrix.factor, sign)
    return torch.add(total, matrix(values), alpha=sign)


def congruent(matrix: Map, gains: Tensor, diagonal: Tensor) -> Hermitian:
    """`Gᴴ M G` for a diagonal `G` of `gains`. `diagonal` is that of the whole."""
    if isinstance(matrix, _Scaled):
        return scaled(lambda values: matrix.unscaled(values * gains), matrix.factor * gains.conj(), diagonal)
    return scaled(lambda values: matrix(values * gains), gains.conj(), diagonal)
