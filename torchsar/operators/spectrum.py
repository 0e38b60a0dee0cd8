"""The spectrum of a formed image, laid out as phase history is."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsar.linalg.complex import complex_dtype
from torchsar.operators.base import LinearOperator


class Spectrum(LinearOperator):
    """The unitary FFT, with the frequencies along the image's rows in place of pulses."""

    isometric = True

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(shape, shape[::-1])

    def forward(self, x: Tensor) -> Tensor:
        self.check_input(x)
        return torch.fft.fft2(x.to(complex_dtype(x)), norm="ortho").mT

    def adjoint(self, y: Tensor) -> Tensor:
        self.check_output(y)
        return torch.fft.ifft2(y.to(complex_dtype(y)).mT, norm="ortho")

    def mean_gain(self, like: Tensor) -> Tensor:
        return like.real.new_ones(())
