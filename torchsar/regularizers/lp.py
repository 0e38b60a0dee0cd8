"""The ℓp penalty, which favours a few bright points."""

from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.parameters import NON_NEGATIVE, Range, Scalar, as_setting, equals
from torchsar.linalg import Hermitian, magnitude, shrink, squared_magnitude
from torchsar.regularizers.base import Regularizer, require_space_axes

P = 0.8
EPSILON = 1e-10


def smoothed_power(power: Tensor, p: Tensor | float, epsilon: Tensor | float) -> Tensor:
    """`(power + ε)^(p/2)`, less its value at zero."""
    return (power + epsilon) ** (p / 2) - epsilon ** (p / 2)


def smoothed_power_weight(power: Tensor, p: Tensor | float, epsilon: Tensor | float) -> Tensor:
    """Its weight in the quadratic majorizer: `p · Λ` in the papers."""
    return p * (power + epsilon) ** (p / 2 - 1)


def cut_size(weight: Tensor | float, p: Tensor | float) -> Tensor | float:
    """About the size below which an ℓp penalty of this weight leaves nothing. Above p = 1 it is taken as for 1."""
    return weight ** (1 / (2 - (p.clamp(max=1) if isinstance(p, Tensor) else min(p, 1))))


class SmoothedPower(Regularizer):
    """The base of penalties `weight · Σ (power + ε)^(p/2)`, less their value at zero, for `0 < p ≤ 2`."""

    def __init__(self, p: Scalar = P, weight: Scalar = 0.02, epsilon: Scalar = EPSILON) -> None:
        super().__init__()
        self.p = as_setting("p", p, Range(2))
        self.weight = as_setting("weight", weight, NON_NEGATIVE)
        self.epsilon = as_setting("epsilon", epsilon)

    def cost(self, power: Tensor) -> Tensor:
        """The penalty of each entry, from its squared magnitude."""
        return self.weight() * smoothed_power(power, self.p(), self.epsilon())

    def reweight(self, power: Tensor) -> Tensor:
        """Each entry's weight in the majorizer."""
        return self.weight() * smoothed_power_weight(power, self.p(), self.epsilon())


class SpatialPower(SmoothedPower):
    """One that must know whether it is on images or on volumes."""

    space_axes: int = 2

    def __init__(self, p: Scalar = P, weight: Scalar = 0.02, epsilon: Scalar = EPSILON, *, space_axes: int = 2) -> None:
        super().__init__(p, weight, epsilon)
        self.space_axes = require_space_axes(space_axes)


class Lp(SmoothedPower):
    """`weight · Σ (|x|² + ε)^(p/2)` for `0 < p ≤ 2`, less its value at zero.

    The proximal step exists for the convex cases p = 1 and p = 2, and needs no ε.

    >>> import torch
    >>> Lp(p=1, weight=0.5)(torch.tensor([[3 + 4j, 0]]))
    tensor(2.5000)
    """

    def forward(self, image: Tensor) -> Tensor:
        return self.cost(squared_magnitude(image)).sum((-2, -1))

    def majorize(self, image: Tensor) -> Hermitian:
        return Hermitian.of_diagonal(self.reweight(squared_magnitude(image)))

    def prox(self, image: Tensor, step: Tensor) -> Tensor:
        if equals(self.p, 1):
            return shrink(image, step * self.weight())
        if equals(self.p, 2):
            return image / (1 + 2 * step * self.weight())
        raise InputError("the proximal step needs p fixed at 1 or 2; use IRLS for any other p, or to learn it")

    def exact(self, image: Tensor) -> Tensor:
        powers = magnitude(image) if equals(self.p, 1) else magnitude(image) ** self.p()
        return (self.weight() * powers.sum((-2, -1), keepdim=True))[..., 0, 0]
