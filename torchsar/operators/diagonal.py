"""Elementwise operators: gains, masks and a phase per pulse."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchsar.errors import InputError
from torchsar.geometry import as_tensor
from torchsar.linalg.complex import cis, squared_magnitude
from torchsar.operators.base import LinearOperator
from torchsar.operators.storage import matching


class Diagonal(LinearOperator):
    """Multiplication by `values`, real or complex. Pass an `nn.Parameter` to learn them.

    `shape` defaults to the last two axes of `values`; axes before it give each batch item its own values. Fixed real
    values in front of a `Spotlight` merge into it, so that `normal` stays a convolution.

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
        return x * matching(self.values, x)

    def adjoint(self, y: Tensor) -> Tensor:
        self.check_output(y)
        return y * matching(self.values, y).conj()

    def mean_gain(self, like: Tensor) -> Tensor:
        return self._gains(like).mean(-1)

    def max_gain(self, like: Tensor) -> Tensor:
        return self._gains(like).amax(-1)

    def __matmul__(self, other: LinearOperator) -> LinearOperator:
        composition = super().__matmul__(other)
        if composition is NotImplemented or self.values.is_complex() or self.values.requires_grad:
            return composition
        return other.absorb(self.values) or composition

    def _gains(self, like: Tensor) -> Tensor:
        gains = squared_magnitude(matching(self.values, like))
        return gains.expand(np.broadcast_shapes(gains.shape, self.input_shape)).flatten(-len(self.input_shape))


class Mask(Diagonal):
    """Keeps the entries where `present` is true, and sets the others to zero whatever they hold.

    >>> Mask([[True, False]])(torch.tensor([[1.0, torch.nan]]))
    tensor([[1., 0.]])
    """

    def __init__(self, present: Tensor | ArrayLike, shape: Sequence[int] | None = None) -> None:
        super().__init__(as_tensor("present", present) != 0, shape)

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

    def __init__(self, shape: Sequence[int], phase: Tensor | ArrayLike | None = None) -> None:
        super().__init__(shape[-2:], shape[-2:])
        start = torch.zeros(shape[-2]) if phase is None else as_tensor("phase", phase).detach().clone()
        if start.shape != (shape[-2],) or not start.is_floating_point():
            raise InputError(f"'phase' must hold one real angle for each of the {shape[-2]} pulses")
        self.phase = nn.Parameter(start)

    def forward(self, x: Tensor) -> Tensor:
        self.check_input(x)
        return x * cis(matching(self.phase, x))[:, None]

    def adjoint(self, y: Tensor) -> Tensor:
        self.check_output(y)
        return y * cis(-matching(self.phase, y))[:, None]


class Modulation(Diagonal):
    """A `Diagonal` of values with unit modulus, such as a carrier."""

    isometric = True
