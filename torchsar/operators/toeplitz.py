"""Linear convolution with a Hermitian kernel as large as the image, by FFTs of twice its size."""

import numpy as np
from torch import Tensor

from torchsar.kernels.fourier import Filter, Window, fast_length, transform
from torchsar.operators.autograd import apply_linear


class Toeplitz:
    """The matrix `T[n, m] = kernel[n − m]` on images.

    `half_kernel` is (..., rows, 2 · columns): row lags from 0 and column lags from −columns. The other half follows
    from `kernel[−lag] = conj(kernel[lag])`, which also makes the spectrum real.
    """

    def __init__(self, half_kernel: Tensor) -> None:
        rows, columns = half_kernel.shape[-2], half_kernel.shape[-1] // 2
        down, across = (Window.whole(fast_length(2 * count - 1)) for count in (rows, columns))
        doubled = 2 * half_kernel[..., 1:]
        doubled[..., 0, :] /= 2
        lags = [down._replace(size=rows), Window.centred(2 * columns - 1, across.length)]
        self.filter = Filter(transform(doubled, lags, [down, across], -1).real.contiguous())
        self.max_gain = self.filter.gains.amax((-2, -1))
        """A bound on the largest eigenvalue."""

    def __call__(self, images: Tensor) -> Tensor:
        shape = np.broadcast_shapes(images.shape, (*self.max_gain.shape, 1, 1))
        return apply_linear(self.filter, self.filter, images.expand(shape))
