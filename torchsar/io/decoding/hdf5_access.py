"""Reading from an HDF5 file without following it to any other."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchsar.core.errors import InputError


def require_local(dataset: Any) -> None:
    """Raise unless the dataset's values are in its own file."""
    if dataset.external or dataset.is_virtual:
        raise InputError(f"'{dataset.name}' refers to other files, which are not followed")
    if dataset.size and not dataset.id.get_storage_size():
        raise InputError(f"'{dataset.name}' claims the shape {dataset.shape} but holds no data")


def links_elsewhere(file: Any) -> str | None:
    """The first name in the file that is a link to another file. Merely looking it up would open that."""
    import h5py

    found = file.id.links.visit(lambda name, link: name if link.type == h5py.h5l.TYPE_EXTERNAL else None, info=True)
    return found and found.decode(errors="replace")


def value(group: Any, name: str) -> Any:
    """A small dataset, or else an attribute, as a number, a text or an array; None if there is neither."""
    if name in group.attrs:
        found = np.asarray(group.attrs[name])
    elif hasattr(group, "keys") and hasattr(group.get(name), "dtype"):
        if not (group[name].external or group[name].is_virtual or group[name].id.get_storage_size()):
            return None  # a template's field that was never filled in
        require_local(group[name])
        found = np.asarray(group[name][()])
    else:
        return None
    item = found.item() if found.size == 1 else found
    return item.decode(errors="replace").strip("\0 ") if isinstance(item, bytes) else item


def window_reader(path: Path, datasets: Sequence[Any]) -> Callable[[slice, slice], list[np.ndarray]]:
    """Reads the same rows and columns of each dataset, after the file has been closed."""
    import h5py

    for each in datasets:
        require_local(each)
    if len({each.shape for each in datasets}) != 1:
        raise InputError(f"{', '.join(each.name for each in datasets)} must be images of one size")
    names = [each.name for each in datasets]

    def read(rows: slice, columns: slice) -> list[np.ndarray]:
        with h5py.File(path, "r") as file:
            return [file[name][rows, columns] for name in names]

    return read
