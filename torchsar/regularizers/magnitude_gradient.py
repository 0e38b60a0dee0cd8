"""The ℓp penalty on the gradient of the magnitude, which favours flat regions and leaves the phase free."""

from torch import Tensor

from torchsar.linalg import Hermitian, magnitude, phasor
from torchsar.linalg.hermitian import congruent
from torchsar.operators.differences import FlatDifferences, differences
from torchsar.regularizers.lp import SmoothedPower


class MagnitudeGradient(SmoothedPower):
    """`weight · Σ (|∇|x||² + ε)^(p/2)` for `0 < p ≤ 2`, less its value at zero. For p = 1 it is total variation.

    >>> import torch
    >>> MagnitudeGradient(p=1, weight=1.0)(torch.tensor([[1, 1j, -3]])).round(decimals=3)
    tensor(2.)
    """

    def forward(self, image: Tensor) -> Tensor:
        return self.cost(_squared_slope(image)).sum((-2, -1))

    def majorize(self, image: Tensor) -> Hermitian:
        """`P ∇ᵀΛ∇ Pᴴ`, with `P` the current phases."""
        flat, weights = FlatDifferences(image.shape[-2:]), self.reweight(_squared_slope(image))
        weights = flat.on_edges(weights, weights)

        def laplacian(values: Tensor) -> Tensor:
            slopes = flat.differences(flat.padded(values.flatten(-2)))
            return flat.adjoint(slopes * weights).unflatten(-1, flat.shape)

        return congruent(laplacian, phasor(image).conj(), flat.adjoint(weights, 1).unflatten(-1, flat.shape))


def _squared_slope(image: Tensor) -> Tensor:
    return differences(magnitude(image)).square().sum(-3)
