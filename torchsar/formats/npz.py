"""Phase history in NumPy's .npz: `samples`, `frequencies`, `positions` and an optional `mask`."""

from pathlib import Path

import numpy as np

from torchsar.data import PhaseHistory
from torchsar.errors import InputError
from torchsar.formats.options import ReadOptions
from torchsar.geometry import Geometry

DESCRIPTION = "phase history in .npz"

_REQUIRED = ("samples", "frequencies", "positions")


def recognises(head: bytes) -> bool:
    return head.startswith(b"PK")


def read(path: Path, options: ReadOptions) -> PhaseHistory:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        if "image" in archive and "format_version" in archive:
            raise InputError("this is a result, not a measurement; open it with numpy.load")
        for name in _REQUIRED:
            if name not in archive:
                raise InputError(f"no array '{name}'; phase history needs {', '.join(_REQUIRED)}")
        samples, frequencies, positions = (_array(archive, name) for name in _REQUIRED)
        mask = _array(archive, "mask") if "mask" in archive else None
    return PhaseHistory(samples, Geometry(frequencies, positions), mask, {"format": "NumPy phase history"})


def _array(archive: np.lib.npyio.NpzFile, name: str) -> np.ndarray:
    try:
        return archive[name]
    except ValueError as error:
        if "pickle" in str(error):
            raise InputError(f"'{name}' holds Python objects, which are never unpickled; save plain arrays") from None
        raise
