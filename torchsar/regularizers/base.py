"""The contract of a regularizer."""

from collections.abc import Callable
from typing import Self, TypeVar

import torch
from torch import Tensor, nn

from torchsar.core.errors import InputError
from torchsar.linalg import Hermitian

R = TypeVar("R")


class Regularizer(nn.Module):
    """A weighted penalty on images (..., rows, columns). Add two with `+`.

    With `forward` alone it works by autograd in `IRLS`, `ProximalGradient` and the splitting solvers. A `majorize` for
    the first, or a `prox` for the others, is several times faster.

    >>> import torch
    >>> from torchsar.regularizers import Lp
    >>> (Lp(p=2, weight=1.0) + Lp(p=2, weight=2.0))(torch.ones(2, 2))
    tensor(12.)
    """

    has_penalty = True
    """Whether `forward` means anything. A network has a step, and no penalty."""
    space_axes: int | None = None
    """2 if it is for images alone and 3 if for volumes; None if it suits both. A solver refuses the other kind."""

    def forward(self, image: Tensor) -> Tensor:
        """The weighted penalty of each image."""
        raise InputError(f"{type(self).__name__} must define forward, the penalty of each image")

    def majorize(self, image: Tensor) -> Hermitian:
        """The matrix `C` for which `½ xᴴCx`, plus a constant, lies above the penalty and touches it at `image`."""
        solver = "IRLS" if type(self).prox is Regularizer.prox else "ProximalGradient"
        raise InputError(f"{type(self).__name__} has no quadratic majorizer; use {solver}")

    def prox(self, image: Tensor, step: Tensor) -> Tensor:
        """The `x` that minimizes `½‖x − image‖² + step · penalty(x)`."""
        raise InputError(f"{type(self).__name__} has no proximal step; use IRLS")

    def exact(self, image: Tensor) -> Tensor:
        """The penalty that `prox` belongs to, where `forward` is a smoothed version of it."""
        return self(image)

    def __add__(self, other: "Regularizer") -> "Regularizer":
        return _Sum(self, other) if isinstance(other, Regularizer) else NotImplemented

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """torch's own cast to a real type would drop the imaginary part of a complex weight."""

        def convert(tensor: Tensor) -> Tensor:
            if not tensor.is_complex():
                return fn(tensor)
            return torch.view_as_complex(fn(torch.view_as_real(tensor.resolve_conj())).real.contiguous())

        return super()._apply(convert, recurse)


def require_regularizer(regularizer: R) -> R:
    """Raise if it is a bare network or function."""
    if not any(hasattr(regularizer, name) for name in ("majorize", "prox")):
        raise InputError(
            f"the prior must be a Regularizer, got {type(regularizer).__name__}; wrap a denoiser in "
            "ts.regularizers.Denoiser, or put a penalty in the forward of a Regularizer"
        )
    return regularizer


def require_space_axes(count: int) -> int:
    """Raise unless it is that of an image or of a volume."""
    if count not in (2, 3):
        raise InputError(f"space_axes must be 2 for images or 3 for volumes, got {count!r}")
    return count


class _Sum(Regularizer):
    """Two penalties."""

    def __init__(self, first: Regularizer, second: Regularizer) -> None:
        super().__init__()
        self.first, self.second = first, second

    def forward(self, image: Tensor) -> Tensor:
        penalties = self.first(image), self.second(image)
        batch = min(each.ndim for each in penalties)  # one may be of each layer or channel, and the other of all
        first, second = (each.flatten(batch).sum(-1) if each.ndim > batch else each for each in penalties)
        return first + second

    def majorize(self, image: Tensor) -> Hermitian:
        return self.first.majorize(image) + self.second.majorize(image)

    def prox(self, image: Tensor, step: Tensor) -> Tensor:
        raise InputError("a sum of regularizers has no proximal step; use IRLS")
