"""NumPy's files: an image in .npy, and phase history or an image in .npz."""

import math
import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchsar.core.errors import InputError
from torchsar.core.memory import require_memory
from torchsar.data.header import Provenance, warned
from torchsar.data.source import Source
from torchsar.io.decoding.named_arrays import Arrays, StoredArray
from torchsar.io.decoding.pixels import read_window, require_bytes
from torchsar.io.options import ReadOptions
from torchsar.io.readers import arrays

DESCRIPTION = "NumPy's .npy and .npz"


def recognises(head: bytes) -> bool:
    return head.startswith(b"\x93NUMPY")


def read(path: Path, options: ReadOptions) -> Source:
    with path.open("rb") as file:
        shape, fortran, dtype = _header(file, path.stat().st_size, "the array")
        offset = file.tell()
        has_more = path.stat().st_size > (end := offset + math.prod(shape) * dtype.itemsize)

    def part(window: tuple[Any, ...]) -> np.ndarray:
        if fortran:
            return read_window(path, offset, dtype, shape[::-1], window[::-1]).T
        return read_window(path, offset, dtype, shape, window)

    if options.describes_echoes:
        source = arrays.read(Arrays({"samples": partial(part, (...,))}), "NumPy", path.name, options)
    else:
        source = arrays.image_of(StoredArray(shape, dtype, part), Provenance("NumPy"), options)
    if not has_more:
        return source
    doubt = (
        f"its array of shape {shape} ends at byte {end:,}, but there are {path.stat().st_size:,}; the rest is left out"
    )
    return replace(source, header=warned(source.header, doubt))


def read_npz(archive: zipfile.ZipFile, name: str, options: ReadOptions) -> Source:
    """The data among the arrays of an open zip."""
    members = [each for each in archive.namelist() if each.endswith(".npy")]
    loaders = {each.removesuffix(".npy"): partial(_member, archive, each) for each in members}
    return arrays.read(Arrays(loaders), "NumPy", name, options)


def _header(file: IO[bytes], size: int, what: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    version = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(f"{what} holds Python objects, which are never unpickled; save plain arrays")
    require_bytes(math.prod(shape) * dtype.itemsize, size - file.tell(), f"the {shape} values of {what}")
    return shape, fortran, dtype


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    size, what = archive.getinfo(name).file_size, f"'{name.removesuffix('.npy')}'"
    require_memory(3 * size, what, "save a smaller part of it")
    with archive.open(name) as file:
        _header(file, size, what)
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
