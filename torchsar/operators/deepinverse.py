"""Our operators as DeepInverse's physics."""

from typing import Any

import torch
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.parameters import require_number
from torchsar.linalg.hermitian import Map
from torchsar.operators.base import LinearOperator


def as_physics(operator: LinearOperator, *, norm: float | None = None, **keys: Any) -> Any:
    """A `deepinv.physics.LinearPhysics` on real tensors (batch, 2, rows, columns), with our fast `AᴴA`.

    It is `operator / norm`, by default with a norm of at most 1, which DeepInverse's default steps need; so divide
    recorded samples by `physics.norm`. `keys` go to `LinearPhysics`, such as `noise_model`.

    >>> from torchsar.operators import Diagonal
    >>> physics = as_physics(Diagonal(torch.full((1, 1), 3j)))
    >>> physics.norm, physics.A(torch.ones(1, 2, 1, 1)).flatten()
    (3.0, tensor([-1.,  1.]))
    """
    try:
        from deepinv.physics import LinearPhysics
    except ImportError as error:
        raise InputError(f"as_physics needs DeepInverse ({error}); run: pip install deepinv") from None
    if not isinstance(operator, LinearOperator):
        raise InputError(f"as_physics takes a LinearOperator, got {type(operator).__name__}")
    if norm is None:
        with torch.no_grad():
            like = next(iter(operator.tensors()), torch.empty(0)).new_empty(0, dtype=torch.complex64)
            norm = float(operator.max_gain(like).max().sqrt())

    class Physics(LinearPhysics):
        def __init__(self) -> None:
            super().__init__(**keys)
            self.operator, self.norm = operator, require_number("norm", norm)

        def A(self, x: Tensor, **_: Any) -> Tensor:
            return _on_planes(self.operator, x) / self.norm

        def A_adjoint(self, y: Tensor, **_: Any) -> Tensor:
            return _on_planes(self.operator.adjoint, y) / self.norm

        def A_adjoint_A(self, x: Tensor, **_: Any) -> Tensor:
            return _on_planes(self.operator.normal, x) / self.norm**2

    return Physics()


def _on_planes(apply: Map, planes: Tensor) -> Tensor:
    if planes.ndim < 3 or planes.shape[1] != 2 or planes.is_complex():
        raise InputError(f"the physics takes real and imaginary parts on axis 1, but got shape {tuple(planes.shape)}")
    values = apply(torch.complex(*planes.unbind(1)))
    return torch.stack([values.real, values.imag], 1)
