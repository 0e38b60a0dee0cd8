"""Penalties on the image, as torch modules whose settings can be learned."""

from torchsar.regularizers.base import Regularizer
from torchsar.regularizers.group import GroupLp
from torchsar.regularizers.lp import Lp
from torchsar.regularizers.magnitude_gradient import MagnitudeGradient

__all__ = ["GroupLp", "Lp", "MagnitudeGradient", "Regularizer"]
