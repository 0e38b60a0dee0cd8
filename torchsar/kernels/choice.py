"""The one place that decides between a compiled loop and its torch twin."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from torchsar.core.errors import ModelWarning
from torchsar.core.tracking import is_tracked, is_wrapped, within_transform

SMALLEST = 4096  # entries; less work would never repay the time that Numba takes to load
_SINGLE = (torch.float32, torch.complex64)
_is_declined = ContextVar("is_declined", default=False)


def compiled(name: str, size: int, *tensors: Tensor | float, any_precision: bool = False) -> ModuleType | None:
    """The module `name` of `compiled`, if it can take these tensors and the work on `size` entries pays; else None."""
    if torch.compiler.is_compiling() or size < SMALLEST or _is_declined.get() or within_transform():
        return None
    for each in tensors:
        if isinstance(each, Tensor) and not (is_constant_on_cpu(each) and (any_precision or each.dtype in _SINGLE)):
            return None
    return _module(name) if os.environ.get("TORCHSAR_KERNELS") != "0" and _numba_loads() else None


@contextmanager
def without_compiled_loops() -> Iterator[None]:
    """For a short solve, which is over before Numba would have loaded."""
    token = _is_declined.set(True)
    try:
        yield
    finally:
        _is_declined.reset(token)


def is_constant_on_cpu(tensor: Tensor) -> bool:
    """Whether its values can be read with no derivative lost."""
    return tensor.is_cpu and not (is_tracked(tensor) or is_wrapped(tensor))


def array(tensor: Tensor) -> np.ndarray:
    """The values in C order; the tensor's own memory if it has that order."""
    return tensor.contiguous().numpy(force=True)


def empty(*shape: int) -> Tensor:
    """In float32. NumPy asks the system for huge pages, which are far quicker to map than torch's small ones."""
    return torch.from_numpy(np.empty(shape, np.float32))


@cache
def _module(name: str) -> ModuleType:
    return import_module(f"torchsar.kernels.compiled.{name}")


@cache
def _numba_loads() -> bool:
    try:
        if not _module("jit").IS_DISABLED:
            return True
        cause = "NUMBA_DISABLE_JIT is set"
    except Exception as error:  # a broken install fails in many ways
        cause = str(error).partition("\n")[0]
    warnings.warn(f"Numba cannot load ({cause}), so the slower torch path runs", ModelWarning, stacklevel=1)
    return False
