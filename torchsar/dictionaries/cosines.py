"""The discrete cosine transform."""

import math

import torch
from torch import Tensor

from torchsar.dictionaries.base import Atoms, Shape
from torchsar.linalg.complex import cis


class Cosines(Atoms):
    """The orthonormal two-dimensional DCT-II, for periodic textures.

    >>> Cosines().on((2, 2))(torch.tensor([2.0, 0, 0, 0]))
    tensor([[1., 1.],
            [1., 1.]])
    """

    name = "cosines"

    def norms(self, shape: Shape) -> Tensor:
        energies = [torch.tensor([n] + [n / 2] * (n - 1), dtype=torch.float64, device="cpu") for n in shape]
        return torch.outer(*energies).sqrt().flatten()

    def synthesize(self, coefficients: Tensor, shape: Shape) -> Tensor:
        values = coefficients.unflatten(-1, shape)
        for count in reversed(shape):
            values = torch.fft.fft(values * _half_sample_shift(values), 2 * count)[..., :count].real.mT
        return values

    def analyze(self, images: Tensor) -> Tensor:
        for count in reversed(images.shape[-2:]):
            images = (torch.fft.rfft(images, 2 * count)[..., :count] * _half_sample_shift(images)).real.mT
        return images.flatten(-2)


def _half_sample_shift(like: Tensor) -> Tensor:
    count = like.shape[-1]
    return cis(torch.arange(count, dtype=like.dtype, device=like.device) * (-math.pi / (2 * count)))
