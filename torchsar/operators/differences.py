"""Differences between neighbouring pixels."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsar.operators.base import LinearOperator


def differences(image: Tensor) -> Tensor:
    """Forward differences along x and y, as (..., 2, rows, columns); zero at the last column and row."""
    return torch.stack([pad(image.diff(dim=-1), (0, 1)), pad(image.diff(dim=-2), (0, 0, 0, 1))], -3)


def differences_adjoint(steps: Tensor) -> Tensor:
    """The adjoint of `differences`: minus the divergence."""
    along_x, along_y = pad(steps[..., 0, :, :-1], (1, 1)), pad(steps[..., 1, :-1, :], (0, 0, 1, 1))
    return -along_x.diff(dim=-1) - along_y.diff(dim=-2)


def differences_diagonal(weights: Tensor) -> Tensor:
    """The diagonal of `∇ᵀ W ∇`, for one weight per pixel on both of its differences."""
    along_x, along_y = pad(weights[..., :, :-1], (1, 1)), pad(weights[..., :-1, :], (0, 0, 1, 1))
    return along_x[..., 1:] + along_x[..., :-1] + along_y[..., 1:, :] + along_y[..., :-1, :]


class FiniteDifference(LinearOperator):
    """The gradient `∇` of an image: forward differences along x and y, zero at the last column and row.

    >>> FiniteDifference((1, 3))(torch.tensor([[1.0, 3.0, 7.0]]))[0]
    tensor([[2., 4., 0.]])
    """

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(shape, (2, *shape))

    def forward(self, x: Tensor) -> Tensor:
        self.check_input(x)
        return differences(x)

    def adjoint(self, y: Tensor) -> Tensor:
        self.check_output(y)
        return differences_adjoint(y)
