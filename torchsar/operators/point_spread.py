"""The image-domain model: a formed image is the scene convolved with a point spread function."""

import math
from collections.abc import Sequence

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.tensors import as_tensor, cast_like
from torchsar.kernels.fourier import Filter
from torchsar.linalg.complex import cis, complex_dtype, squared_magnitude
from torchsar.operators.base import LinearOperator


class PointSpread(LinearOperator):
    """Circular convolution with `psf`, which has the measured image's shape and its origin in the middle pixel.

    With `grid_shape`, the scene lies on a finer grid over the same extent, and `psf` is interpolated as a function
    whose spectrum surrounds `band_center` (x and y, in cycles per measured pixel). A leading axis on `psf` gives each
    batch item its own; a `psf` that requires gradients gets them.

    >>> psf = torch.zeros(4, 4); psf[2, 2] = 1
    >>> PointSpread(psf, grid_shape=(8, 8))(torch.ones(8, 8)).shape
    torch.Size([4, 4])
    """

    psf: Tensor

    def __init__(
        self,
        psf: Tensor | ArrayLike,
        *,
        grid_shape: Sequence[int] | None = None,
        band_center: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        psf = as_tensor("psf", psf)
        if psf.ndim < 2:
            raise InputError(f"'psf' has shape {tuple(psf.shape)}; it must be (rows, columns)")
        super().__init__(psf.shape[-2:] if grid_shape is None else grid_shape, psf.shape[-2:])
        if len(self.input_shape) != 2 or any(a < b for a, b in zip(self.input_shape, self.output_shape, strict=True)):
            raise InputError(f"the grid {self.input_shape} must be at least as fine as the image {self.output_shape}")
        self.band_center = band_center
        self._refinement = math.prod(self.input_shape) / math.prod(self.output_shape)
        self.hold("psf", psf)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.psf.shape[:-2])

    def forward(self, x: Tensor) -> Tensor:
        self.check_input(x)
        spectrum = torch.fft.fft2(x.to(complex_dtype(x)))
        if self._refinement > 1:
            spectrum = spectrum.flatten(-2)[..., self.table(self._fine_bins, spectrum, ())].unflatten(
                -1, self.output_shape
            )
        return torch.fft.ifft2(spectrum * self.table(self._transfer, spectrum))

    def adjoint(self, y: Tensor) -> Tensor:
        self.check_output(y)
        spectrum = torch.fft.fft2(y.to(complex_dtype(y)))
        return torch.fft.ifft2(self._embed(spectrum * self.table(self._transfer, spectrum).conj()))

    def normal(self, x: Tensor) -> Tensor:
        self.check_input(x)
        x = x.to(complex_dtype(x))
        return self.table(self._filter, x)(x)

    def mean_gain(self, like: Tensor) -> Tensor:
        return squared_magnitude(cast_like(self.psf, like)).sum((-2, -1))

    def max_gain(self, like: Tensor) -> Tensor:
        return self.table(self._filter, like).gains.amax((-2, -1))

    def _cycles(self, axis: int, device: torch.device | str) -> Tensor:
        """The frequency of each measured bin, in cycles per image, unwrapped around the band's centre."""
        count = self.output_shape[axis]
        lowest = round(self.band_center[1 - axis] * count) - count // 2
        return (torch.arange(count, device=device) - lowest) % count + lowest

    def _fine_bins(self, like: Tensor) -> Tensor:
        rows, columns = (self._cycles(axis, like.device) % self.input_shape[axis] for axis in (0, 1))
        return (rows[:, None] * self.input_shape[1] + columns).flatten()

    def _embed(self, spectrum: Tensor) -> Tensor:
        if self._refinement == 1:
            return spectrum
        fine = spectrum.new_zeros(*spectrum.shape[:-2], math.prod(self.input_shape))
        fine[..., self.table(self._fine_bins, spectrum, ())] = spectrum.flatten(-2) * self._refinement
        return fine.unflatten(-1, self.input_shape)

    def _transfer(self, like: Tensor) -> Tensor:
        transfer = torch.fft.fft2(torch.fft.ifftshift(cast_like(self.psf, like), (-2, -1)))
        # The middle pixels of the two grids coincide, so their first pixels may not.
        ramps = [
            cis(2 * math.pi * (fine // 2 / fine - coarse // 2 / coarse) * self._cycles(axis, "cpu").double())
            for axis, (fine, coarse) in enumerate(zip(self.input_shape, self.output_shape, strict=True))
        ]
        return transfer * cast_like(ramps[0], like)[:, None] * cast_like(ramps[1], like)

    def _filter(self, like: Tensor) -> Filter:
        return Filter(self._embed(squared_magnitude(self._transfer(like))))
