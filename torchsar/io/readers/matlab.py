"""MATLAB files up to version 7. Version 7.3 is HDF5."""

import re
import struct
import zlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from torchsar.core.errors import InputError
from torchsar.core.memory import require_memory
from torchsar.data.source import Source
from torchsar.io.decoding.named_arrays import Arrays
from torchsar.io.decoding.pixels import require_bytes
from torchsar.io.options import ReadOptions
from torchsar.io.readers import arrays, hdf5

DESCRIPTION = "MATLAB files (Gotcha, SAMPLE, the AFRL domes and others)"

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CONTAINER_CLASSES = {1, 2, 3}  # cells, structs and objects
_COMPLEX_FLAG = 0x800
_VERSION_4_BYTES = (8, 4, 4, 2, 2, 1)


def recognises(head: bytes) -> bool:
    return head.startswith(b"MATLAB") or _is_version_4(head)


def read(path: Path, options: ReadOptions) -> Source:
    from scipy.io import loadmat  # slow to import

    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        if header.startswith(b"MATLAB 7.3"):
            return hdf5.read(path, options, matlab=True)
        if _is_version_4(header):
            _check_version_4(file, path.stat().st_size)
        else:
            _check_structure(file, "<" if header.endswith(b"IM") else ">", path.stat().st_size)
        file.seek(0)
        variables = loadmat(file, simplify_cells=True)
    return arrays.read(Arrays(dict(_flatten(variables))), "MATLAB", path.name, options)


def _flatten(fields: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Callable[[], np.ndarray]]]:
    for name, value in fields.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{name}.")
        elif not name.startswith("__") and not isinstance(value, list):
            yield prefix + name, partial(np.asarray, value)


def _version_4_variable(head: bytes) -> tuple[int, int] | None:
    """The bytes of a variable's header and of its values, if `head` starts with one. That version has no signature."""
    for order, machine in (("<", 0), (">", 1)):
        kind, rows, columns, is_complex, letters = struct.unpack_from(f"{order}5I", head.ljust(20, b"\xff"))
        precision = kind // 10 % 100
        is_header = kind // 1000 == machine and precision < len(_VERSION_4_BYTES) and kind % 10 < 3 and is_complex < 2
        if is_header and re.fullmatch(rb"[A-Za-z]\w*\0", head[20 : 20 + letters]):
            return 20 + letters, rows * columns * (1 + is_complex) * _VERSION_4_BYTES[precision]
    return None


def _is_version_4(head: bytes) -> bool:
    return _version_4_variable(head) is not None


def _check_version_4(file: BinaryIO, size: int) -> None:
    start = 0
    while start < size:
        file.seek(start)
        if (lengths := _version_4_variable(file.read(_HEADER_BYTES))) is None:
            raise InputError("the file is damaged: a variable has an impossible header")
        start += sum(lengths)
        require_bytes(start, size, "its variables")


def _check_structure(file: BinaryIO, order: str, size: int) -> None:
    """SciPy's parser trusts the types and sizes in a file, and crashes the process on some wrong ones."""
    while tag := file.read(8):
        kind, length = struct.unpack(f"{order}II", tag)
        require_bytes(length, size - file.tell(), "the bytes of a variable")
        content = tag + file.read(length)
        if kind == _COMPRESSED:
            inflated = struct.unpack(f"{order}II", zlib.decompressobj().decompress(content[8:], 8))[1] + 8
            require_memory(3 * inflated, "a variable", "save a smaller part of it")
            content = zlib.decompressobj().decompress(content[8:], inflated)
        _check_elements(memoryview(content), order)


def _check_elements(content: memoryview, order: str) -> list[tuple[int, memoryview]]:
    elements = []
    while len(content) >= 8:
        kind, length = struct.unpack_from(f"{order}II", content)
        start, kind, length = (4, kind & 0xFFFF, kind >> 16) if kind >> 16 else (8, kind, length)
        if start + length > len(content) or kind not in {*_NUMBER_TYPES, _MATRIX}:
            raise InputError("the file is damaged: an element has an impossible type or size")
        elements.append((kind, content[start : start + length]))
        if kind == _MATRIX and length:
            _check_matrix(_check_elements(elements[-1][1], order), length, order)
        content = content[-(-(start + length) // 8) * 8 :]
    return elements


def _check_matrix(elements: list[tuple[int, memoryview]], length: int, order: str) -> None:
    if len(elements) < 2 or len(elements[0][1]) < 4:
        raise InputError("the file is damaged: an array has no flags or no dimensions")
    flags = struct.unpack_from(f"{order}I", elements[0][1])[0]
    array_class, parts = flags & 0xFF, [kind for kind, _ in elements[3:]]
    if array_class > 15:  # function handles and opaque objects have no dimensions
        return
    count = np.prod(np.frombuffer(elements[1][1], f"{order}i4"), dtype=float)
    if array_class in _CONTAINER_CLASSES:
        fits = 0 <= count <= length
    else:
        expected = (3 if array_class == 5 else 1) + bool(flags & _COMPLEX_FLAG)  # a sparse array has two index lists
        fits = len(parts) == expected and _MATRIX not in parts and (array_class == 5 or 0 <= count <= length)
    if not fits:
        raise InputError("the file is damaged: an array's header does not match its content")
