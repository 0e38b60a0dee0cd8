"""Circulant stand-ins for matrices that are nearly convolutions."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsar.linalg.hermitian import Map


def circulant_spectrum(matrix: Map, like: Tensor) -> Tensor:
    """The spectrum, on the FFT grid of images `like`, of a positive semidefinite matrix's response to a point."""
    return tapered_spectrum(point_response(matrix, like))


def point_response(matrix: Map, like: Tensor, axes: int = 2) -> Tensor:
    """What the matrix makes of a point in the middle of images or volumes `like`, moved to their first pixel."""
    point = torch.zeros_like(like)
    middle: list[Any] = [count // 2 for count in like.shape[-axes:]]
    point[..., *middle] = 1
    return torch.fft.ifftshift(matrix(point), tuple(range(-axes, 0)))


def tapered_spectrum(response: Tensor, reach: tuple[float, float] = (math.inf, math.inf)) -> Tensor:
    """The spectrum of a point response, within `reach` rows and columns of the point.

    Parzen's taper on the response keeps the spectrum from going negative, and leaks little into its empty parts.
    """
    lags = (
        torch.fft.fftfreq(n, dtype=response.real.dtype, device=response.device).abs() * max(2, n / most)
        for n, most in zip(response.shape[-2:], reach, strict=True)
    )
    down, across = (torch.where(lag < 0.5, 1 - 6 * lag**2 * (1 - lag), 2 * (1 - lag).clamp(min=0) ** 3) for lag in lags)
    return torch.fft.fft2(response * torch.outer(down, across)).real.clamp(min=0)


def filtered(image: Tensor, gains: Tensor) -> Tensor:
    """A complex image with its spectrum multiplied by `gains`."""
    return torch.fft.ifft2(torch.fft.fft2(image) * gains)
