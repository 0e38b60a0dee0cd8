"""Linear convolution with a Hermitian kernel as large as the image, by FFTs of twice its size."""

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torchsar.operators.autograd import apply_linear

_CACHED_ENTRIES = 2**18  # a block of this many values stays in a CPU core's cache


class Toeplitz:
    """The matrix `T[n, m] = kernel[n − m]` on images.

    `half_kernel` is (..., rows, 2 · columns): row lags from 0 and column lags from −columns. The other half follows
    from `kernel[−lag] = conj(kernel[lag])`, which also makes the spectrum real.
    """

    def __init__(self, half_kernel: Tensor) -> None:
        rows, columns = half_kernel.shape[-2], half_kernel.shape[-1] // 2
        long_rows, long_columns = (next_fast_len(2 * count - 1, real=True) for count in (rows, columns))
        gap = half_kernel.new_zeros(*half_kernel.shape[:-1], long_columns - 2 * columns + 1)
        wrapped = torch.cat([half_kernel[..., columns:], gap, half_kernel[..., 1:columns]], -1)
        # Transposed, so that the transforms along rows run over contiguous memory.
        spectrum = torch.fft.hfft(torch.fft.fft(wrapped).mT, n=long_rows)
        self.max_gain = spectrum.amax((-2, -1))
        """A bound on the largest eigenvalue."""
        # Complex, and with the inverse FFTs' scale, since a cast or a scaling would be one more pass over the image.
        self.spectrum = (spectrum / (long_rows * long_columns)).to(wrapped.dtype).contiguous()

    def __call__(self, images: Tensor) -> Tensor:
        shape = np.broadcast_shapes(images.shape, (*self.spectrum.shape[:-2], 1, 1))
        return apply_linear(self._convolve, self._convolve, images.expand(shape))

    def _convolve(self, images: Tensor) -> Tensor:
        rows, columns = images.shape[-2:]
        long_columns, long_rows = self.spectrum.shape[-2:]
        # One axis at a time, which never transforms the rows of padding.
        partial = torch.fft.fft(images, n=long_columns)
        items = images.numel() // (rows * columns)
        width = max(16, _CACHED_ENTRIES // (items * long_rows)) if images.is_cpu else long_columns
        for block, gains in zip(partial.mT.split(width, -2), self.spectrum.split(width, -2), strict=True):
            block.copy_(torch.fft.ifft(torch.fft.fft(block, n=long_rows).mul_(gains), norm="forward")[..., :rows])
        return torch.fft.ifft(partial, norm="forward")[..., :columns].contiguous()
