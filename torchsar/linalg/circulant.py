"""Circulant stand-ins for matrices that are nearly convolutions."""

import torch
from torch import Tensor

from torchsar.linalg.conjugate_gradient import Map


def circulant_spectrum(matrix: Map, like: Tensor) -> Tensor:
    """The spectrum, on the FFT grid of images `like`, of a positive semidefinite matrix's response to a point.

    Parzen's taper on the response keeps the spectrum from going negative, and leaks little into its empty parts.
    """
    rows, columns = like.shape[-2:]
    point = torch.zeros_like(like)
    point[..., rows // 2, columns // 2] = 1
    lags = (2 * torch.fft.fftfreq(n, dtype=like.real.dtype, device=like.device).abs() for n in (rows, columns))
    down, across = (torch.where(lag < 0.5, 1 - 6 * lag**2 * (1 - lag), 2 * (1 - lag) ** 3) for lag in lags)
    return torch.fft.fft2(torch.fft.ifftshift(matrix(point), (-2, -1)) * torch.outer(down, across)).real.clamp(min=0)


def filtered(image: Tensor, gains: Tensor) -> Tensor:
    """A complex image with its spectrum multiplied by `gains`."""
    return torch.fft.ifft2(torch.fft.fft2(image) * gains)
