"""The spotlight model: from reflectivity on a grid to phase history."""

from collections.abc import Sequence
from functools import partial

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsar.core.tensors import cast_like, require_constant
from torchsar.core.tracking import is_tracked, is_wrapped, outside_transforms, unwrapped
from torchsar.geometry import Geometry, Grid
from torchsar.geometry.ranges import wavevectors
from torchsar.linalg.complex import cis, complex_dtype, wrap
from torchsar.operators.autograd import apply_linear
from torchsar.operators.nufft import Finufft, Gridding
from torchsar.operators.pulsed import Backend, PulsedOperator, by_geometry
from torchsar.operators.toeplitz import Toeplitz

_Transform = Finufft | Gridding


class Spotlight(PulsedOperator):
    """`y[p, f] = w[p, f] · Σ x(r) · exp(+j · 4πf/c · u_p · r)`, with `u_p` the unit vector towards the antenna.

    `w` is `weights`, and zero where `mask` is false. A leading axis on either, or on the geometry, gives each batch
    item its own operator. `backend="auto"` takes whichever transform is faster. `normal` is a convolution,
    whose cost does not depend on the number of samples. The geometry gets no gradients.

    >>> import torchsar as ts
    >>> geometry = ts.simulation.circular_aperture(pulses=16, frequencies=12)
    >>> operator = Spotlight(geometry, Grid(shape=(8, 8), spacing=0.25))
    >>> operator(torch.ones(8, 8)).shape
    torch.Size([16, 12])
    """

    def __init__(
        self,
        geometry: Geometry,
        grid: Grid,
        *,
        mask: Tensor | ArrayLike | None = None,
        weights: Tensor | ArrayLike | None = None,
        backend: Backend = "auto",
    ) -> None:
        super().__init__(
            geometry.monostatic if isinstance(geometry, Geometry) else geometry, grid, mask, weights, backend
        )

    def forward(self, x: Tensor) -> Tensor:
        self.check_input(x)
        x = self._batched(x)
        transforms, factors = self._plan(x)
        return apply_linear(partial(self._to_samples, transforms), partial(self._to_image, transforms), x) * factors

    def adjoint(self, y: Tensor) -> Tensor:
        self.check_output(y)
        y = self._batched(y)
        transforms, factors = self._plan(y)
        y = torch.where(factors == 0, 0, y) * factors.conj()  # a missing sample may hold anything, NaN included
        return apply_linear(partial(self._to_image, transforms), partial(self._to_samples, transforms), y)

    def normal(self, x: Tensor) -> Tensor:
        self.check_input(x)
        x = self._batched(x)
        if any(is_tracked(each) or is_wrapped(each) for each in self.tensors()):
            return self.adjoint(self(x))
        return self.table(self._toeplitz, x)(x)

    def max_gain(self, like: Tensor) -> Tensor:
        return self.table(self._toeplitz, like.new_empty(0, dtype=complex_dtype(like))).max_gain

    def _to_samples(self, transforms: Sequence[_Transform], images: Tensor) -> Tensor:
        return by_geometry([each.forward for each in transforms], images, self.input_shape, self.output_shape)

    def _to_image(self, transforms: Sequence[_Transform], samples: Tensor) -> Tensor:
        return by_geometry([each.adjoint for each in transforms], samples, (-1,), self.input_shape)

    def _wavevectors(self) -> tuple[Tensor, Tensor]:
        """Along x and y: one set for a shared geometry, else one per batch item."""
        for name in ("frequencies", "positions"):
            require_constant(f"Spotlight.{name}", getattr(self, name))
        k = wavevectors(self.frequencies, self.positions)
        shape = (*self.batch_shape, *self.output_shape) if k.ndim > 3 else self.output_shape
        return k[0].expand(shape), k[1].expand(shape)

    def _transforms(self, kx: Tensor, ky: Tensor, shape: tuple[int, int], like: Tensor) -> list[_Transform]:
        kind = Finufft if self._uses_finufft(like) else Gridding
        omega = torch.stack([ky * self.grid.spacing[1], kx * self.grid.spacing[0]]).flatten(-2)
        with outside_transforms():
            return [kind(each, shape, like) for each in unwrapped(omega).reshape(2, -1, omega.shape[-1]).unbind(1)]

    def _plan(self, like: Tensor) -> tuple[list[_Transform], Tensor]:
        # Weights of another shape may need other transforms, but new values in them do not.
        sources = None if self.positions.ndim > 2 or self.frequencies.ndim > 2 else [self.frequencies, self.positions]
        return self.table(self._to_grid, like, sources), self.table(self._factors, like)

    def _to_grid(self, like: Tensor) -> list[_Transform]:
        return self._transforms(*self._wavevectors(), self.grid.shape, like)

    def _factors(self, like: Tensor) -> Tensor:
        if not any(self.grid.center):
            return cast_like(self.weights, like)
        (kx, ky), (x, y) = self._wavevectors(), self.grid.center
        return cast_like(self.weights * cis(wrap(kx * x + ky * y)), like)

    def _toeplitz(self, like: Tensor) -> Toeplitz:
        """`AᴴA` has the kernel `Σ w² · exp(−j · k · lag)`; a phase ramp moves its row lags to start at zero."""
        kx, ky = self._wavevectors()
        rows, columns = self.grid.shape
        strengths = cast_like(self.weights.square(), like) * cis(
            cast_like(wrap(ky * (-self.grid.spacing[1] * (rows // 2))), like)
        )
        transforms, shape = self._transforms(kx, ky, (rows, 2 * columns), like), (rows, 2 * columns)
        to_kernel = partial(by_geometry, [each.adjoint for each in transforms], takes=(-1,), gives=shape)
        back = partial(by_geometry, [each.forward for each in transforms], takes=shape, gives=self.output_shape)
        return Toeplitz(apply_linear(to_kernel, back, strengths))
