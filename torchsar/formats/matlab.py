"""MATLAB files, told apart by the fields that they hold."""

from collections.abc import Mapping
from pathlib import Path

from torchsar.data import Data
from torchsar.errors import InputError
from torchsar.formats import domes, gotcha
from torchsar.formats.options import ReadOptions

DESCRIPTION = "MATLAB files of Gotcha and the AFRL domes"


def recognises(head: bytes) -> bool:
    return head.startswith(b"MATLAB")


def read(path: Path, options: ReadOptions) -> Data:
    from scipy.io import loadmat  # slow to import

    with path.open("rb") as file:
        variables = loadmat(file, simplify_cells=True)
    fields = variables["data"] if isinstance(variables.get("data"), Mapping) else variables
    if gotcha.recognises(fields):
        return gotcha.read(fields, path.name)
    if domes.recognises(fields):
        return domes.read(fields, options)
    raise InputError("it has neither Gotcha's field 'fp' nor a data dome's 'FGHz'")
