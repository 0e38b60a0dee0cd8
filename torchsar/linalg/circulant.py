"""Circulant stand-ins for matrices that are nearly convolutions."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsar.linalg.conjugate_gradient import Map


def circulant_spectrum(matrix: Map, like: Tensor) -> Tensor:
    """The spectrum, on the FFT grid of images `like`, of a positive semidefinite matrix's response to a point."""
    return response_spectrum(point_response(matrix, like), like.shape[-2:])


def point_response(matrix: Map, like: Tensor) -> Tensor:
    """What `matrix` makes of a point in the middle of images `like`."""
    point = torch.zeros_like(like)
    point[..., like.shape[-2] // 2, like.shape[-1] // 2] = 1
    return matrix(point)


def response_spectrum(response: Tensor, size: Sequence[int]) -> Tensor:
    """The spectrum of a point response, on an FFT grid of its own `size` or more.

    Parzen's taper on the response keeps the spectrum from going negative, and leaks little into its empty parts.
    """
    margins = [
        (n // 2 - have // 2, n - have - (n // 2 - have // 2)) for n, have in zip(size, response.shape[-2:], strict=True)
    ]
    lags = (2 * torch.fft.fftfreq(n, dtype=response.real.dtype, device=response.device).abs() for n in size)
    down, across = (torch.where(lag < 0.5, 1 - 6 * lag**2 * (1 - lag), 2 * (1 - lag) ** 3) for lag in lags)
    padded = torch.fft.ifftshift(pad(response, (*margins[1], *margins[0])), (-2, -1))
    return torch.fft.fft2(padded * torch.outer(down, across)).real.clamp(min=0)


def filtered(image: Tensor, gains: Tensor) -> Tensor:
    """A complex image with its spectrum multiplied by `gains`."""
    return torch.fft.ifft2(torch.fft.fft2(image) * gains)
