"""Elementwise operators: gains, masks and a phase per pulse."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchsar.core.errors import InputError
from torchsar.core.tensors import as_tensor, cast_like
from torchsar.core.tracking import is_tracked
from torchsar.linalg.complex import cis, squared_magnitude
from torchsar.operators.base import LinearOperator


class Diagonal(LinearOperator):
    """Multiplication by `values`, real or complex. Pass an `nn.Parameter` to learn them.

    `shape` defaults to the last two axes of `values`; axes before it give each batch item its own values. Real values
    in front of a `Spotlight` leave `normal` a convolution while they take no derivatives. If they are no parameter, `@`
    gives a new `Spotlight` with a copy of them in its `weights`.

    >>> Diagonal(torch.tensor([[1.0, 2.0]])).normal(torch.ones(1, 2))
    tensor([[1., 4.]])
    """

    values: Tensor

    def __init__(self, values: Tensor | ArrayLike, shape: Sequence[int] | None = None) -> None:
        values = as_tensor("values", values)
        shape = tuple(values.shape[-2:] if shape is None else shape)
        if not shape or any(a not in (1, b) for a, b in zip(values.shape[::-1], shape[::-1], strict=False)):
            raise InputError(f"'values' has shape {tuple(values.shape)}, which does not broadcast to {shape}")
        super().__init__(shape, shape)
        self.hold("values", values)

    def forward(self, x: Tensor) -> Tensor:
        self.check_input(x)
        return x * cast_like(self.values, x)

    def adjoint(self, y: Tensor) -> Tensor:
        self.check_output(y)
        return y * cast_like(self.values, y).conj()

    def mean_gain(self, like: Tensor) -> Tensor:
        return self._gains(like).mean(-1)

    def max_gain(self, like: Tensor) -> Tensor:
        return self._gains(like).amax(-1)

    def __matmul__(self, other: LinearOperator) -> LinearOperator:
        composition = super().__matmul__(other)
        if composition is NotImplemented or self.values.is_complex():
            return composition
        may_change = any(isinstance(each, nn.Parameter) or each.requires_grad for each in composition.tensors())
        return composition if may_change else other.absorb(self.values) or composition

    def real_factors(self) -> list[Tensor] | None:
        return [] if self.isometric else None if self.values.is_complex() else [self.values]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape[: -len(self.input_shape)])

    def _gains(self, like: Tensor) -> Tensor:
        gains = squared_magnitude(cast_like(self.values, like))
        return gains.expand(np.broadcast_shapes(gains.shape, self.input_shape)).flatten(-len(self.input_shape))


class Mask(Diagonal):
    """Keeps the entries where `present` is true, and sets the others to zero whatever they hold.

    >>> Mask([[True, False]])(torch.tensor([[1.0, torch.nan]]))
    tensor([[1., 0.]])
    """

    def __init__(self, present: Tensor | ArrayLike, shape: Sequence[int] | None = None) -> None:
        present = as_tensor("present", present)
        if is_tracked(present):
            raise InputError("a Mask is true or false, and gets no gradient; to learn a soft one, use Diagonal")
        super().__init__(present != 0, shape)

    def forward(self, x: Tensor) -> Tensor:
        self.check_input(x)
        return torch.where(self.values.to(x.device), x, 0)

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)


class PulsePhase(LinearOperator):
    """A learnable phase error per pulse, for autofocus: `y[p, f] · exp(j · phase[p])`, starting from zero.

    It leaves `AᴴA` unchanged, so `PulsePhase(shape) @ Spotlight(...)` keeps the fast `normal`.

    >>> [tuple(parameter.shape) for parameter in PulsePhase((16, 12)).parameters()]
    [(16,)]
    """

    isometric = True
    phase: Tensor

    def __init__(self, shape: Sequence[int], phase: Tensor | ArrayLike | None = None) -> None:
        super().__init__(shape[-2:], shape[-2:])
        start = torch.zeros(shape[-2]) if phase is None else as_tensor("phase", phase)
        if start.shape != (shape[-2],) or not start.is_floating_point():
            raise InputError(f"'phase' must hold one real angle for each of the {shape[-2]} pulses")
        is_callers = isinstance(start, nn.Parameter) or is_tracked(start)
        self.hold("phase", start if is_callers else nn.Parameter(start.detach().clone()))

    def forward(self, x: Tensor) -> Tensor:
        self.check_input(x)
        return x * cis(cast_like(self.phase, x))[:, None]

    def adjoint(self, y: Tensor) -> Tensor:
        self.check_output(y)
        return y * cis(-cast_like(self.phase, y))[:, None]

    def real_factors(self) -> list[Tensor] | None:
        return []


class Modulation(Diagonal):
    """A `Diagonal` of values with unit modulus, such as a carrier."""

    isometric = True
