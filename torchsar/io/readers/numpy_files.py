"""NumPy's files: an image in .npy, and phase history or an image in .npz."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchsar.core.errors import InputError
from torchsar.core.memory import require_memory
from torchsar.data.header import Provenance
from torchsar.data.source import Source
from torchsar.io.decoding.echo_signs import refuse_echoes
from torchsar.io.decoding.named_arrays import Arrays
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

    def part(*window: Any) -> np.ndarray:
        if fortran:
            return read_window(path, offset, dtype, shape[::-1], window[::-1]).T
        return read_window(path, offset, dtype, shape, window)

    if options.describes_echoes:
        return arrays.read(Arrays({"samples": partial(part, ...)}), "NumPy", path.name, options)
    parts = [slice(None)] * arrays.has_parts_last(shape, dtype)
    image = arrays.image_of(lambda *window: part(..., *window, *parts), shape, dtype, Provenance("NumPy"), options)
    refuse_echoes(image, {}, options)
    return image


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
