"""HDF5: vendors' single-look complex images, MATLAB 7.3 files, and plain datasets."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchsar.core.errors import InputError, require_extra
from torchsar.core.memory import require_memory
from torchsar.data.source import Source
from torchsar.io.decoding.hdf5_access import links_elsewhere, require_local
from torchsar.io.decoding.named_arrays import Arrays, StoredArray
from torchsar.io.decoding.pixels import as_complex
from torchsar.io.options import ReadOptions
from torchsar.io.readers import arrays, cosmo, iceye, nisar, nisar_raw
from torchsar.io.readers.cf_grids import Packing, on_its_grid

DESCRIPTION = "HDF5 (NISAR, ICEYE, COSMO-SkyMed, OPERA, netCDF-4 and others)"

_VENDORS = (nisar, nisar_raw, iceye, cosmo)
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
        datasets: dict[str, Any] = {}

        def note(name: str, item: Any) -> None:
            is_array = isinstance(item, h5py.Dataset) and item.shape is not None and not name.startswith("#")
            # netCDF keeps a dimension that has no coordinates as a dataset with no values.
            if (
                is_array
                and (item.dtype.kind in "iufcb" or item.dtype.names)
                and (item.id.get_storage_size() or not item.is_scale)
            ):
                datasets[name.replace("/", ".")] = item

        file.visititems(note)
        loaders = {name: partial(_load, each, matlab) for name, each in datasets.items()}
        if matlab:
            return arrays.read(Arrays(loaders), "MATLAB", path.name, options)
        found = Arrays(loaders, {name: _on_disk(path, each) for name, each in datasets.items()})
        return arrays.read(found, "HDF5", path.name, options, lambda image, name: on_its_grid(image, datasets[name]))


def _on_disk(path: Path, dataset: Any) -> StoredArray:
    """It can be read after the file has been closed."""
    import h5py

    name, packing = dataset.name, Packing.of(dataset)

    def read(window: tuple[slice, ...]) -> np.ndarray:
        with h5py.File(path, "r") as file:
            require_local(file[name])
            return packing.unpacked(file[name][window]) if packing else file[name][window]

    return StoredArray(dataset.shape, dataset.dtype, read)


def _load(dataset: Any, matlab: bool) -> np.ndarray:
    require_local(dataset)
    require_memory(3 * dataset.size * dataset.dtype.itemsize, f"'{dataset.name}'", "save a smaller part of it")
    array = np.asarray(dataset[()])
    if matlab and dataset.attrs.get("MATLAB_class") == b"char":
        return np.array("".join(map(chr, array.ravel())))
    array = as_complex(array) if len(array.dtype.names or ()) == 2 else array
    array = packing.unpacked(array) if (packing := Packing.of(dataset)) else array
    return array.T.squeeze() if matlab else array
