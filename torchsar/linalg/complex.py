"""Elementwise functions of complex tensors whose values and gradients stay finite at and near zero."""

import math

import torch
from torch import Tensor, nn

from torchsar.core.tensors import cast_like


def complex_dtype(tensor: Tensor) -> torch.dtype:
    """The complex type that holds `tensor`."""
    return torch.promote_types(tensor.dtype, torch.complex64)


def negligible_power(dtype: torch.dtype) -> float:
    """A squared magnitude below which a value counts as zero, with room left for the gradient of its inverse."""
    return float(torch.finfo(dtype).tiny ** 0.6)


def squared_magnitude(values: Tensor) -> Tensor:
    """`|z|²`, faster than `abs` and smooth at zero.

    >>> squared_magnitude(torch.tensor(3 + 4j))
    tensor(25.)
    """
    return (
        torch.addcmul(values.real * values.real, values.imag, values.imag) if values.is_complex() else values.square()
    )


def magnitude(values: Tensor) -> Tensor:
    """`|z|`, with a zero gradient at zero.

    >>> magnitude(torch.tensor([0j, 3 + 4j]))
    tensor([0., 5.])
    """
    if not values.is_complex():
        return values.abs()
    power = squared_magnitude(values)
    return power * power.clamp(min=negligible_power(power.dtype)).rsqrt()


def phasor(values: Tensor) -> Tensor:
    """`z / |z|`, and 1 at zero.

    >>> phasor(torch.tensor([0j, 2j]))
    tensor([1.+0.j, 0.+1.j])
    """
    power = squared_magnitude(values)
    floor = negligible_power(power.dtype)
    return torch.addcmul(power <= floor, values, nn.functional.threshold(power, floor, math.inf).rsqrt())


def shrink(values: Tensor, threshold: Tensor | float) -> Tensor:
    """The soft threshold: lower each magnitude by `threshold`, down to zero, and keep its phase.

    >>> shrink(torch.tensor([0.5j, 2j]), 1.0)
    tensor([0.+0.j, 0.+1.j])
    """
    power = squared_magnitude(values)
    return values * (1 - threshold * power.clamp_(min=negligible_power(power.dtype)).rsqrt()).clamp_(min=0)


def wrap(angles: Tensor) -> Tensor:
    """Radians brought into [−π, π]."""
    return angles - 2 * math.pi * (angles / (2 * math.pi)).round()


def cis(angles: Tensor) -> Tensor:
    """`exp(j · angles)`."""
    return torch.complex(angles.cos(), angles.sin())


def phase_shifted(values: Tensor, phases: Tensor) -> Tensor:
    """`values · exp(j · phases)`. The phases are wrapped before they are narrowed to the precision of `values`."""
    return values * cis(cast_like(wrap(phases), values))
