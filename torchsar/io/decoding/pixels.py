"""Reading stored values, and making complex pixels of them."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from torchsar.core.errors import InputError

AMPLITUDE_ONLY = "it holds amplitudes only; enhancement needs complex pixels, whose phase says how the image was formed"


def as_complex(array: np.ndarray) -> np.ndarray:
    """Complex values from a complex array, from records of two fields, or from a last axis of I and Q."""
    if array.dtype.kind == "c":
        return array
    if array.dtype.names and len(array.dtype.names) == 2:
        real, imaginary = (array[name] for name in sorted(array.dtype.names, key=lambda name: name.lower()[:2] == "im"))
    elif array.dtype.kind in "iuf" and array.ndim >= 3 and array.shape[-1] == 2:
        real, imaginary = array[..., 0], array[..., 1]
    else:
        raise InputError(AMPLITUDE_ONLY if array.dtype.kind in "iufb" else "it holds no numbers")
    result = np.empty(real.shape, np.complex128 if real.dtype.itemsize > 4 else np.complex64)
    result.real, result.imag = real, imaginary
    return result


def read_window(path: Any, offset: int, dtype: np.dtype, shape: tuple[int, ...], window: tuple[Any, ...]) -> np.ndarray:
    """A copy of part of a C-ordered array in a file. The mapping ends with the call, so its pages do not pile up."""
    return np.array(np.memmap(path, dtype, "r", offset, shape)[window])


def require_bytes(needed: int, found: int, what: str) -> None:
    """Raise if a header claims more than the file holds."""
    if found < needed:
        raise InputError(f"truncated: {what} need {needed} bytes but {max(found, 0)} are there")


@contextmanager
def quiet() -> Iterator[None]:
    """Real files break small rules of their standards, and the libraries warn of or log each."""
    level = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(level)
