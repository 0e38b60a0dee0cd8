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


class FlatDifferences:
    """`differences` and their adjoint for inner loops, each as one subtraction of two views of a flattened image.

    An image is `padded` with a row at each end. Its edges, (..., 2, pixels and a row before), are those of
    `differences`; the ones that wrap around or reach the padding must be given no weight.
    """

    def __init__(self, shape: Sequence[int]) -> None:
        self.shape, self.columns, self.pixels = tuple(shape), shape[1], shape[0] * shape[1]
        self._across = min(1, self.columns - 1)  # a single column has no neighbour

    def padded(self, flat: Tensor) -> Tensor:
        return pad(flat, (self.columns, self.columns))

    def inside(self, padded: Tensor) -> Tensor:
        return padded[..., self.columns : -self.columns]

    def on_edges(self, along_x: Tensor, along_y: Tensor) -> Tensor:
        """Two values per pixel, on its edges to the next column and row."""
        planes = pad(along_x[..., :, :-1], (0, 1, 1, 0)), pad(along_y[..., :-1, :], (0, 0, 1, 1))
        return torch.stack(planes, -3).flatten(-2)

    def on_pixels(self, edges: Tensor) -> Tensor:
        """The inverse of `on_edges`, as (..., 2, rows, columns)."""
        return edges[..., self.columns :].unflatten(-1, self.shape)

    def differences(self, padded: Tensor) -> Tensor:
        count = self.pixels + self.columns
        return padded[..., self._across :].unfold(-1, count, self.columns - self._across) - padded[..., None, :count]

    def adjoint(self, edges: Tensor, near_end: int = -1) -> Tensor:
        """A flat image. With a `near_end` of 1 it is the sum of the edges at each pixel."""
        arriving = edges.flatten(-2)[..., self.columns - self._across :].unfold(
            -1, self.pixels, self.pixels + self._across
        )
        return torch.add(*torch.add(arriving[..., :2, :], edges[..., self.columns :], alpha=near_end).unbind(-2))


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
