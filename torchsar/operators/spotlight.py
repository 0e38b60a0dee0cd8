"""The spotlight model: from reflectivity on a grid to phase history."""

import math
from functools import partial, reduce
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsar.core.reuse import reused
from torchsar.core.tensors import cast_like
from torchsar.core.tracking import is_tracked, is_wrapped, outside_transforms, unwrapped
from torchsar.geometry import Geometry, Grid
from torchsar.geometry.ranges import wavevectors
from torchsar.linalg.complex import cis, complex_dtype, wrap
from torchsar.operators.frequency_gradients import Transform, transformed
from torchsar.operators.nufft import Finufft, Gridding
from torchsar.operators.pulsed import Backend, PulsedOperator, by_geometry
from torchsar.operators.toeplitz import Toeplitz


class Spotlight(PulsedOperator):
    """`y[p, f] = w[p, f] · Σ x(r) · exp(+j · 4πf/c · u_p · r)`, with `u_p` the unit vector towards the antenna.

    `w` is `weights`, and zero where `mask` is false. A leading axis on either, or on the geometry, gives each batch
    item its own operator. The grid may be a volume. `backend="auto"` takes whichever transform is faster. `normal` is a
    convolution, whose cost does not depend on the number of samples. Gradients reach the geometry's `positions` and
    `frequencies`, if they require any; `normal` then takes two transforms.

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
        x = self._batched(x, self.input_shape)
        transform, factors = self._plan(x)
        return transformed(transform, x, self._tracked_omega()) * factors

    def adjoint(self, y: Tensor) -> Tensor:
        self.check_output(y)
        y = self._batched(y, self.output_shape)
        transform, factors = self._plan(y)
        y = torch.where(factors == 0, 0, y) * factors.conj()  # a missing sample may hold anything, NaN included
        return transformed(transform, y, self._tracked_omega(), adjoint=True)

    def normal(self, x: Tensor) -> Tensor:
        self.check_input(x)
        x = self._batched(x, self.input_shape)
        if any(is_tracked(each) or is_wrapped(each) for each in self.tensors()):
            return self.adjoint(self(x))
        return self.table(self._toeplitz, x)(x)

    def max_gain(self, like: Tensor) -> Tensor:
        return self.table(self._toeplitz, like.new_empty(0, dtype=complex_dtype(like))).max_gain

    def _wavevectors(self) -> list[Tensor]:
        """Along each axis of the grid, from x on: one set for a shared geometry, else one per batch item."""
        k = wavevectors(self.frequencies, self.positions)
        shape = (*self.batch_shape, *self.output_shape) if k.ndim > 3 else self.output_shape
        return [each.expand(shape) for each in k[: len(self.input_shape)]]

    def _omega(self) -> Tensor:
        return torch.stack([k * step for k, step in zip(self._wavevectors(), self.grid.spacing, strict=True)][::-1])

    def _tracked_omega(self) -> Tensor | None:
        return self._omega() if is_tracked(self.frequencies) or is_tracked(self.positions) else None

    def _transform(self, shape: tuple[int, ...], like: Tensor) -> Transform:
        kind, omega = Finufft if self._uses_finufft(like) else Gridding, self._omega().detach().flatten(-2)
        key, size = (kind, shape, like.dtype, like.device), omega.shape[-1] + math.prod(shape)
        with outside_transforms():
            each_items = unwrapped(omega).detach().reshape(len(shape), -1, omega.shape[-1]).unbind(1)
            parts: list[Any] = [reused(partial(kind, each, shape, like), key, [each], size) for each in each_items]
        return Transform(
            partial(
                by_geometry, [each.forward for each in parts], takes=shape, gives=self.output_shape, axes=len(shape)
            ),
            partial(by_geometry, [each.adjoint for each in parts], takes=(-1,), gives=shape),
            shape,
        )

    def _plan(self, like: Tensor) -> tuple[Transform, Tensor]:
        # Weights of another shape may need other transforms, but new values in them do not.
        sources = None if self.positions.ndim > 2 or self.frequencies.ndim > 2 else [self.frequencies, self.positions]
        return self.table(self._to_grid, like, sources), self.table(self._factors, like)

    def _to_grid(self, like: Tensor) -> Transform:
        return self._transform(self.grid.shape, like)

    def _factors(self, like: Tensor) -> Tensor:
        if not any(self.grid.center):
            return cast_like(self.weights, like)
        phases = reduce(torch.add, map(torch.mul, self._wavevectors(), self.grid.center))
        return cast_like(self.weights * cis(wrap(phases)), like)

    def _toeplitz(self, like: Tensor) -> Toeplitz:
        """`AᴴA` has the kernel `Σ w² · exp(−j · k · lag)`; a phase ramp starts its first axis's lags at zero."""
        k, (first, *others) = self._wavevectors()[-1], self.grid.shape
        strengths = cast_like(self.weights.square(), like) * cis(
            cast_like(wrap(k * (-self.grid.spacing[-1] * (first // 2))), like)
        )
        transform = self._transform((first, *(2 * count for count in others)), like)
        return Toeplitz(transformed(transform, strengths, self._tracked_omega(), adjoint=True), len(self.input_shape))
