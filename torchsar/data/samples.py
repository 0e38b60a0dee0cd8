"""Checks on the samples and the mask that a user gives, and moving them."""

import copy
from typing import Any, TypeVar

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.tensors import as_tensor

D = TypeVar("D")


def as_samples(values: Tensor | ArrayLike) -> Tensor:
    samples = as_tensor("samples", values)
    if samples.ndim not in (2, 3) or samples.numel() == 0:
        raise InputError(f"'samples' has shape {tuple(samples.shape)}; it must be 2-D, or 3-D with channels first")
    if not samples.is_complex():
        raise InputError("'samples' are real numbers; imaging needs complex ones, which carry the phase")
    return samples


def require_finite(samples: Tensor, remedy: str) -> None:
    bad = ~samples.isfinite()
    if bad.any():
        raise InputError(
            f"{int(bad.sum())} of the samples are NaN or infinite, the first at {bad.nonzero()[0].tolist()}; {remedy}"
        )


def as_mask(values: Tensor | ArrayLike, shape: tuple[int, ...]) -> Tensor:
    mask = as_tensor("mask", values).cpu()
    if not ((mask == 0) | (mask == 1)).all():
        raise InputError("'mask' must be boolean: true for the samples present")
    fits = 2 <= mask.ndim <= len(shape) and all(
        m in (1, s) for m, s in zip(mask.shape[::-1], shape[::-1], strict=False)
    )
    if not fits:
        raise InputError(f"'mask' has shape {tuple(mask.shape)} but 'samples' has {shape}; they must match")
    return (mask != 0).expand(shape[-mask.ndim :])


def with_moved_samples(data: D, *arguments: Any, **keywords: Any) -> D:
    """A copy of frozen `data` after `samples.to`, in which a real precision stands for its complex one.

    The checks are not run again, since each would wait for the device.
    """
    samples, moved = vars(data)["samples"], copy.copy(data)
    target = torch.empty(0, dtype=torch.bool, device=samples.device).to(*arguments, **keywords)
    dtype = samples.dtype if target.dtype == torch.bool else target.dtype
    if dtype != samples.dtype and dtype.to_real() not in (torch.float32, torch.float64):
        raise InputError(f"samples cannot be {dtype}; use complex64 or complex128")
    dtype = dtype.to_complex() if samples.is_complex() else dtype
    if target.is_mps and dtype.to_real() == torch.float64:
        raise InputError(f"{target.device} has no double precision; move the data with .to(device, torch.complex64)")
    object.__setattr__(moved, "samples", samples.to(target.device, dtype, keywords.get("non_blocking", False)))
    return moved
