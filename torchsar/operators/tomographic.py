"""From a profile in height at each pixel to a co-registered stack of images."""

from numpy.typing import ArrayLike
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.tensors import as_float64, cast_like
from torchsar.core.tracking import is_tracked
from torchsar.geometry import Grid
from torchsar.linalg.complex import cis, complex_dtype, wrap
from torchsar.operators.base import LinearOperator


class Tomographic(LinearOperator):
    """`y[n, row, column] = Σ x[layer, row, column] · exp(+j · kz[n] · z[layer])`, on the voxels of `grid`.

    `kz` is each image's vertical wavenumber in rad/m, and gets a gradient if it requires one.

    >>> import torch
    >>> Tomographic([0.0, 0.1, 0.3], Grid((16, 4, 5), 1.0))(torch.ones(16, 4, 5)).shape
    torch.Size([3, 4, 5])
    """

    channel_axes = 0
    kz: Tensor

    def __init__(self, kz: Tensor | ArrayLike, grid: Grid) -> None:
        kz = kz if isinstance(kz, Tensor) and (kz.requires_grad or is_tracked(kz)) else as_float64("kz", kz)
        if kz.ndim != 1 or not (isinstance(grid, Grid) and grid.is_volume):
            raise InputError("Tomographic takes one wavenumber for each image, and a ts.Grid with layers")
        super().__init__(grid.shape, (len(kz), *grid.shape[1:]))
        self.grid = grid
        self.hold("kz", kz)

    def forward(self, x: Tensor) -> Tensor:
        self.check_input(x)
        return _along_layers(self.steering(x), x)

    def adjoint(self, y: Tensor) -> Tensor:
        self.check_output(y)
        return _along_layers(self.steering(y).mH, y)

    def mean_gain(self, like: Tensor) -> Tensor:
        return self.steering(like).real.new_full((), len(self.kz))

    def max_gain(self, like: Tensor) -> Tensor:
        """Gershgorin's bound, on the smaller of the two Gram matrices."""
        steering = self.steering(like)
        gram = steering @ steering.mH if len(steering) <= steering.shape[1] else steering.mH @ steering
        return (gram @ gram).abs().sum(1).amax().sqrt()

    def steering(self, like: Tensor) -> Tensor:
        """(images, layers): what a unit scatterer in each layer gives each image."""
        return self.table(self._steering, like.new_empty(0, dtype=complex_dtype(like)))

    def _steering(self, like: Tensor) -> Tensor:
        return cast_like(cis(wrap(self.kz[:, None] * self.grid.z.to(self.kz))), like)


def _along_layers(matrix: Tensor, values: Tensor) -> Tensor:
    return (matrix @ values.to(matrix.dtype).flatten(-2)).unflatten(-1, values.shape[-2:])
