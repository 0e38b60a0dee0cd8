"""Conjugate gradients, and complex functions that are safe at zero."""

from torchsar.linalg.complex import magnitude, phasor, shrink, squared_magnitude
from torchsar.linalg.conjugate_gradient import conjugate_gradient
from torchsar.linalg.hermitian import Hermitian

__all__ = ["Hermitian", "conjugate_gradient", "magnitude", "phasor", "shrink", "squared_magnitude"]
