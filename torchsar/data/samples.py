"""Checks on the samples and the mask that a user gives."""

from numpy.typing import ArrayLike
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.tensors import as_tensor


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
