"""The ℓp penalty on the gradient of the magnitude, which favours flat regions and leaves the phase free."""

from torch import Tensor
from torch.nn.functional import pad

from torchsar.linalg import Hermitian, magnitude, phasor
from torchsar.linalg.hermitian import congruent
from torchsar.operators.differences import FlatDifferences, differences
from torchsar.regularizers.lp import SpatialPower


class MagnitudeGradient(SpatialPower):
    """`weight · Σ (|∇|x||² + ε)^(p/2)` for `0 < p ≤ 2`, less its value at zero. For p = 1 it is total variation.

    With `space_axes=3`, the gradient is that of a volume.

    >>> import torch
    >>> MagnitudeGradient(p=1, weight=1.0)(torch.tensor([[1, 1j, -3]])).round(decimals=3)
    tensor(2.)
    """

    def forward(self, image: Tensor) -> Tensor:
        return self.cost(self._squared_slope(image)).sum(tuple(range(-self.space_axes, 0)))

    def majorize(self, image: Tensor) -> Hermitian:
        """`P ∇ᵀΛ∇ Pᴴ`, with `P` the current phases."""
        flat, weights = FlatDifferences(image.shape[-2:]), self.reweight(self._squared_slope(image))
        in_layers = flat.on_edges(weights, weights)
        diagonal = flat.adjoint(in_layers, 1).unflatten(-1, flat.shape)

        def laplacian(values: Tensor) -> Tensor:
            slopes = flat.differences(flat.padded(values.flatten(-2)))
            return flat.adjoint(slopes * in_layers).unflatten(-1, flat.shape)

        if self.space_axes == 2:
            return congruent(laplacian, phasor(image).conj(), diagonal)
        between = weights[..., :-1, :, :]

        def of_volume(values: Tensor) -> Tensor:
            return laplacian(values) - _with_layers(values.diff(dim=-3) * between, 1, 1).diff(dim=-3)

        diagonal = diagonal + _with_layers(between, 1, 0) + _with_layers(between, 0, 1)
        return congruent(of_volume, phasor(image).conj(), diagonal)

    def _squared_slope(self, image: Tensor) -> Tensor:
        size = magnitude(image)
        squares = differences(size).square().sum(-3)
        return squares if self.space_axes == 2 else squares + _with_layers(size.diff(dim=-3).square(), 0, 1)


def _with_layers(values: Tensor, below: int, above: int) -> Tensor:
    """Padded with layers of zeros."""
    return pad(values, (0, 0, 0, 0, below, above))
