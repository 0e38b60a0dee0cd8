"""Reading stored values, and making complex pixels of them."""

import logging
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from torchsar.core.errors import InputError

SAY_THE_UNITS = "If it is a detected image, set input.parts=amplitude, input.parts=intensity or input.parts=db"


class DetectedImageError(InputError):
    """The file is sound, but its pixels have no phase, and are not known to be a detected image."""


def amplitude_only(advice: str = SAY_THE_UNITS) -> DetectedImageError:
    return DetectedImageError(f"it holds real values only, with no phase. {advice}")


def as_complex(array: np.ndarray) -> np.ndarray:
    """Complex values from a complex array, from records of two fields, or from a last axis of I and Q."""
    if array.dtype.kind == "c":
        return array
    if array.dtype.names and len(array.dtype.names) == 2:
        first, second = (name.lower() for name in array.dtype.names)
        if re.search(r"\b(amp|mag|abs|pha|arg)", f"{first} {second}"):
            raise InputError(f"its fields, {first} and {second}, are not I and Q; save it as a complex array")
        is_reversed = re.match("im|q", first) or second in ("r", "re", "real")
        real, imaginary = (array[name] for name in array.dtype.names[:: -1 if is_reversed else 1])
    elif array.dtype.kind in "iuf" and array.ndim >= 3 and array.shape[-1] == 2:
        real, imaginary = array[..., 0], array[..., 1]
    else:
        raise amplitude_only() if array.dtype.kind in "iufb" else InputError("it holds no numbers")
    result = np.empty(real.shape, np.complex128 if real.dtype.itemsize > 4 else np.complex64)
    result.real, result.imag = real, imaginary
    return result


def with_unit_peak(values: np.ndarray) -> np.ndarray:
    """In complex64, whatever their scale, and with zeros for NaN."""
    values = np.nan_to_num(values)
    peak = float(np.abs(values).max(initial=0)) or 1.0
    return ((values.astype(complex) if peak < 1e-30 else values) / peak).astype(np.complex64)


def read_window(path: Any, offset: int, dtype: np.dtype, shape: tuple[int, ...], window: tuple[Any, ...]) -> np.ndarray:
    """A copy of part of a C-ordered array in a file. The mapping ends with the call, so its pages do not pile up."""
    return np.array(np.memmap(path, dtype, "r", offset, shape)[window])


def require_bytes(needed: int, found: int, what: str) -> None:
    """Raise if a header claims more than the file holds."""
    if found < needed:
        raise InputError(f"truncated: {what} need {needed} bytes but {max(found, 0)} are there")


def size_doubts(needed: int, found: int, shape: Sequence[int], pixel_bytes: int) -> tuple[str, ...]:
    """Raise if the bytes `found` are too few for this `shape`, or fit a wider image; doubt any other rest."""
    rows, columns = shape
    require_bytes(needed, found, f"{rows}×{columns} pixels")
    sizes = f"its header's {rows}×{columns} pixels end at byte {needed:,}, but there are {found:,} bytes"
    more_columns, rest = divmod(found - needed, rows * pixel_bytes or 1)
    if more_columns and not rest:
        raise InputError(
            f"{sizes}, as for {columns + more_columns} columns; the header's size, type or bands are wrong"
        )
    return (f"{sizes}; the rest is left out, so check the header's size and offset",) if found > needed else ()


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
