"""NumPy's files: an image in .npy, and phase history or an image in .npz."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from torchsar.errors import InputError
from torchsar.formats import arrays
from torchsar.formats.image_file import ImageFile, Source, as_complex, read_window, require_bytes
from torchsar.formats.options import ReadOptions
from torchsar.memory import require_memory

DESCRIPTION = "NumPy's .npy and .npz"


def recognises(head: bytes) -> bool:
    return head.startswith((b"PK", b"\x93NUMPY"))


def read(path: Path, options: ReadOptions) -> Source:
    with path.open("rb") as file:
        if file.peek(2).startswith(b"PK"):
            with zipfile.ZipFile(file) as archive:
                names = [name for name in archive.namelist() if name.endswith(".npy")]
                loaders = {name.removesuffix(".npy"): partial(_member, archive, name) for name in names}
                return arrays.read(arrays.Arrays(loaders), "NumPy", path.name, options)
        shape, fortran, dtype = _header(file, path.stat().st_size, "the array")
        offset = file.tell()
    in_pairs = as_complex(np.zeros((0, *shape[1:]), dtype)).ndim < len(shape)

    def pixels(rows: slice, columns: slice) -> np.ndarray:
        window = (..., rows, columns, *[slice(None)] * in_pairs)
        if fortran:
            return as_complex(read_window(path, offset, dtype, shape[::-1], window[::-1]).T)
        return as_complex(read_window(path, offset, dtype, shape, window))

    return ImageFile(shape[: len(shape) - in_pairs], pixels, {"format": "NumPy", **arrays.NO_SPACING})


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
