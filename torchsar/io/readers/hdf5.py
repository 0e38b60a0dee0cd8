"""HDF5: vendors' single-look complex images, MATLAB 7.3 files, and plain datasets."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchsar.core.errors import InputError, require_extra
from torchsar.core.memory import require_memory
from torchsar.data.source import Source
from torchsar.io.decoding.hdf5_access import links_elsewhere, require_local
from torchsar.io.decoding.named_arrays import Arrays
from torchsar.io.decoding.pixels import as_complex
from torchsar.io.options import ReadOptions
from torchsar.io.readers import arrays, cosmo, iceye, nisar

DESCRIPTION = "HDF5 (NISAR, ICEYE, COSMO-SkyMed and others)"

_VENDORS = (nisar, iceye, cosmo)
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def recognises(head: bytes) -> bool:
    return any(head.startswith(_SIGNATURE, start) for start in (0, 512, 1024))  # after any block of the user's


def read(path: Path, options: ReadOptions, matlab: bool = False) -> Source:
    require_extra("h5py", "formats", "HDF5")
    import h5py

    with h5py.File(path, "r") as file:
        if not options.variable:
            if link := links_elsewhere(file):
                raise InputError(f"'{link}' is a link to another file, which is not followed; set input.variable")
            if vendor := next((each for each in _VENDORS if each.recognises(file)), None):
                return vendor.read(path, file, options)
        loaders: dict[str, Callable[[], np.ndarray]] = {}

        def note(name: str, item: Any) -> None:
            if (
                isinstance(item, h5py.Dataset)
                and not name.startswith("#")
                and (item.dtype.kind in "iufcb" or item.dtype.names)
            ):
                loaders[name.replace("/", ".")] = partial(_load, item, matlab)

        file.visititems(note)
        return arrays.read(Arrays(loaders), "MATLAB" if matlab else "HDF5", path.name, options)


def _load(dataset: Any, matlab: bool) -> np.ndarray:
    require_local(dataset)
    require_memory(3 * dataset.size * dataset.dtype.itemsize, f"'{dataset.name}'", "save a smaller part of it")
    array = np.asarray(dataset[()])
    if matlab and dataset.attrs.get("MATLAB_class") == b"char":
        return np.array("".join(map(chr, array.ravel())))
    array = as_complex(array) if len(array.dtype.names or ()) == 2 else array
    return array.T.squeeze() if matlab else array
