"""Circulant stand-ins for matrices that are nearly convolutions."""

import torch
from torch import Tensor

from torchsar.linalg.conjugate_gradient import Map


def circulant_spectrum(matrix: Map, like: Tensor) -> Tensor:
    """The spectrum, on the FFT grid of images `like`, of a positive semidefinite matrix's response to a point.

    A triangular taper on the response keeps the spectrum from going negative.
    """
    rows, columns = like.shape[-2:]
    point = torch.zeros_like(like)
    point[..., rows // 2, columns // 2] = 1
    down, across = (
        1 - 2 * torch.fft.fftfreq(count, dtype=like.real.dtype, device=like.device).abs() for count in (rows, columns)
    )
    return torch.fft.fft2(torch.fft.ifftshift(matrix(point), (-2, -1)) * torch.outer(down, across)).real.clamp(min=0)


def filtered(image: Tensor, gains: Tensor) -> Tensor:
    """A complex image with its spectrum multiplied by `gains`."""
    return torch.fft.ifft2(torch.fft.fft2(image) * gains)
