"""HDF5: single-look complex images in NISAR's layout, MATLAB 7.3 files, and plain datasets."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchsar.errors import InputError, require_extra
from torchsar.formats import arrays
from torchsar.formats.image_file import ImageFile, Source, as_complex
from torchsar.formats.options import ReadOptions
from torchsar.memory import require_memory

DESCRIPTION = "HDF5 (NISAR and others)"

_SWATHS = [f"science/{band}/{product}/swaths/frequencyA" for band in ("LSAR", "SSAR") for product in ("RSLC", "SLC")]
_POLARIZATIONS = ("HH", "HV", "VH", "VV", "RH", "RV", "LH", "LV")


def recognises(head: bytes) -> bool:
    return head.startswith(b"\x89HDF\r\n\x1a\n")


def read(path: Path, options: ReadOptions, matlab: bool = False) -> Source:
    require_extra("h5py", "formats", "HDF5")
    import h5py

    with h5py.File(path, "r") as file:
        swath = next((name for name in _SWATHS if name in file), None)
        if swath and not options.variable:
            return _nisar(path, swath, file[swath])
        loaders: dict[str, Callable[[], np.ndarray]] = {}

        def note(name: str, item: Any) -> None:
            if (
                isinstance(item, h5py.Dataset)
                and not name.startswith("#")
                and (item.dtype.kind in "iufcb" or item.dtype.names)
            ):
                loaders[name.replace("/", ".")] = partial(_load, item, matlab)

        file.visititems(note)
        return arrays.read(arrays.Arrays(loaders), "MATLAB" if matlab else "HDF5", path.name, options)


def _require_local(dataset: Any) -> None:
    if dataset.external or dataset.is_virtual or dataset.file.filename != dataset.parent.file.filename:
        raise InputError(f"'{dataset.name}' refers to other files, which are not followed")
    if dataset.size and not dataset.id.get_storage_size():
        raise InputError(f"'{dataset.name}' claims the shape {dataset.shape} but holds no data")


def _load(dataset: Any, matlab: bool) -> np.ndarray:
    _require_local(dataset)
    require_memory(3 * dataset.size * dataset.dtype.itemsize, f"'{dataset.name}'", "save a smaller part of it")
    array = np.asarray(dataset[()])
    if matlab and dataset.attrs.get("MATLAB_class") == b"char":
        return np.array("".join(map(chr, array.ravel())))
    array = as_complex(array) if len(array.dtype.names or ()) == 2 else array
    return array.T.squeeze() if matlab else array


def _nisar(path: Path, name: str, swath: Any) -> ImageFile:
    """Rows are azimuth and columns slant range. The stated bandwidths do not fit all real files, so go unused."""
    import h5py

    polarizations = [each for each in _POLARIZATIONS if each in swath]
    shapes = {swath[each].shape for each in polarizations}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 2:
        raise InputError(f"'{name}' must hold polarizations such as HH, as images of one size")
    for each in polarizations:
        _require_local(swath[each])

    def pixels(rows: slice, columns: slice) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return np.stack([as_complex(file[name][each][rows, columns]) for each in polarizations])

    spacing = float(swath["slantRangeSpacing"][()]), float(swath["sceneCenterAlongTrackSpacing"][()])
    return ImageFile(
        (len(polarizations), *shape),
        pixels,
        {"format": "NISAR", "axes": ["slant range", "azimuth"], "channels": polarizations},
        spacing,
    )
