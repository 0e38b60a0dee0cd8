"""Arguments as tensors, and small operations on them."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.tracking import is_tracked


def as_tensor(name: str, values: Tensor | ArrayLike) -> Tensor:
    """A tensor as it is; anything else as a CPU tensor, whatever its byte order and strides."""
    if isinstance(values, Tensor):
        return values
    try:
        array = np.asarray(values)
        return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError):
        raise InputError(f"'{name}' must be an array of numbers") from None


def as_float64(name: str, values: Tensor | ArrayLike) -> Tensor:
    """Real, finite values as a constant float64 tensor."""
    tensor = as_tensor(name, values)
    require_constant(name, tensor)
    tensor = tensor.detach()
    if tensor.is_complex():
        raise InputError(f"'{name}' must be real, not complex")
    tensor = tensor.to("cpu", torch.float64)
    if not tensor.isfinite().all():
        raise InputError(f"'{name}' holds NaN or infinite values")
    return tensor


def require_constant(name: str, tensor: Tensor) -> None:
    """Raise if a gradient is expected that would never come."""
    if is_tracked(tensor):
        raise InputError(f"'{name}' is a constant here, and gets no gradient; pass it detached")


def as_list(value: Any) -> list[Any]:
    """The entries of a list, an array or a tensor; or the one value."""
    return np.ravel(np.array(value.tolist() if isinstance(value, Tensor) else value, dtype=object)).tolist()


def as_pair(name: str, value: Any) -> tuple[Any, Any]:
    """Two values, or one that stands for both."""
    values = as_list(value)
    if len(values) not in (1, 2):
        raise InputError(f"{name} takes one value or two, got {value!r}")
    return values[0], values[-1]


def as_metres(name: str, value: Any, *, positive: bool = False) -> tuple[float, float]:
    """A length along x and along y."""
    x, y = as_float64(name, as_pair(name, value)).tolist()
    if positive and min(x, y) <= 0:
        raise InputError(f"{name} must be positive, in metres, got {value!r}")
    return x, y


def centered_range(count: int, device: torch.device | str = "cpu") -> Tensor:
    """Consecutive whole numbers with zero at index `count // 2`."""
    return torch.arange(count, dtype=torch.float64, device=device) - count // 2


def typical_step(values: Tensor) -> Tensor:
    """The median gap between distinct neighbours along the last axis, in any order; zero if there is none."""
    steps = values.sort(-1).values.diff()
    return steps[steps > 0].median().nan_to_num(0.0)


def cast_like(values: Tensor, like: Tensor) -> Tensor:
    """`values` on the device and in the precision of `like`, real or complex as they were."""
    real = torch.promote_types(like.dtype, torch.float32).to_real()
    return values.to(real.to_complex() if values.is_complex() else real).to(like.device)
