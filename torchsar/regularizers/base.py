"""The contract of a regularizer."""

from torch import Tensor, nn

from torchsar.core.errors import InputError
from torchsar.linalg import Hermitian


class Regularizer(nn.Module):
    """A weighted penalty on images (..., rows, columns). Add two with `+`.

    `IRLS` needs `majorize`, and `ProximalGradient` needs `prox`. `forward` only feeds the history of the objective.

    >>> import torch
    >>> from torchsar.regularizers import Lp
    >>> (Lp(p=2, weight=1.0) + Lp(p=2, weight=2.0))(torch.ones(2, 2))
    tensor(12.)
    """

    def forward(self, image: Tensor) -> Tensor:
        """The weighted penalty of each image."""
        raise NotImplementedError

    def majorize(self, image: Tensor) -> Hermitian:
        """The matrix `C` for which `½ xᴴCx`, plus a constant, lies above the penalty and touches it at `image`."""
        raise InputError(f"{type(self).__name__} has no quadratic majorizer; use ProximalGradient")

    def prox(self, image: Tensor, step: Tensor) -> Tensor:
        """The `x` that minimizes `½‖x − image‖² + step · penalty(x)`."""
        raise InputError(f"{type(self).__name__} has no proximal step; use IRLS")

    def exact(self, image: Tensor) -> Tensor:
        """The penalty that `prox` belongs to, where `forward` is a smoothed version of it."""
        return self(image)

    def __add__(self, other: "Regularizer") -> "Regularizer":
        return _Sum(self, other) if isinstance(other, Regularizer) else NotImplemented


class _Sum(Regularizer):
    def __init__(self, first: Regularizer, second: Regularizer) -> None:
        super().__init__()
        self.first, self.second = first, second

    def forward(self, image: Tensor) -> Tensor:
        return self.first(image) + self.second(image)

    def majorize(self, image: Tensor) -> Hermitian:
        return self.first.majorize(image) + self.second.majorize(image)

    def prox(self, image: Tensor, step: Tensor) -> Tensor:
        raise InputError("a sum of regularizers has no proximal step; use IRLS")
