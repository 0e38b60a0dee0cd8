"""Linear convolution with a Hermitian kernel as large as the image, by FFTs of twice its size."""

import numpy as np
from torch import Tensor

from torchsar.kernels.fourier import Filter, VolumeFilter, Window, fast_length, transform
from torchsar.operators.autograd import apply_linear


class Toeplitz:
    """The matrix `T[n, m] = kernel[n − m]` on images, or on volumes if there are three `axes`.

    `half_kernel` is (..., rows, 2 · columns): lags from 0 along the first axis, and from minus the length along the
    others. The other half follows from `kernel[−lag] = conj(kernel[lag])`, which also makes the spectrum real.
    """

    def __init__(self, half_kernel: Tensor, axes: int) -> None:
        first, *others = half_kernel.shape[-axes:]
        lags = [Window(0, first, fast_length(2 * first - 1))]
        lags += [Window.centred(count - 1, fast_length(count - 1)) for count in others]
        doubled = 2 * (half_kernel[..., 1:, 1:] if axes == 3 else half_kernel[..., 1:])
        doubled.select(-axes, 0).div_(2)
        gains = transform(doubled, lags, [Window.whole(each.length) for each in lags], -1).real.contiguous()
        self.filter, self.axes = VolumeFilter(gains) if axes == 3 else Filter(gains), axes
        self.max_gain = gains.flatten(-axes).amax(-1)
        """A bound on the largest eigenvalue."""

    def __call__(self, images: Tensor) -> Tensor:
        shape = np.broadcast_shapes(images.shape, (*self.max_gain.shape, *[1] * self.axes))
        return apply_linear(self.filter, self.filter, images.expand(shape))
