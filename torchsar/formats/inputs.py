"""Files and folders as separate measurements, each with a name of its own."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from torchsar.formats.reading import is_radar_file

_GOTCHA_PIECE = re.compile(r"_az\d{3}(?=.*\.mat$)", re.IGNORECASE)
# A file with such a name that is not recognised is damaged, and must not be passed over like a README.
_RADAR_SUFFIXES = {".cphd", ".h5", ".hdf5", ".mat", ".nitf", ".npy", ".npz", ".ntf", ".sicd", ".tif", ".tiff"}


class Input(NamedTuple):
    """One measurement: a file, or the pieces of one aperture."""

    name: str
    files: list[Path]


def separate_inputs(paths: Sequence[str]) -> list[Input]:
    """Each file named, and each radar file in or below each folder named, once.

    In a folder, Gotcha's files of one pass and polarization are one input. A path that is missing, or a folder with
    no radar file, is an input too, so that reading it says what is wrong.
    """
    groups: dict[Path, list[Path]] = {}
    for path in map(Path, paths):
        found = list(_below(path)) if path.is_dir() else []
        for file in found or [path]:
            whole = file.with_name(_GOTCHA_PIECE.sub("", file.name)) if found else file
            files = groups.setdefault(Path(os.path.normpath(whole.absolute())), [])
            files += [] if any(file.resolve() == each.resolve() for each in files) else [file]
    return [Input(name, files) for name, files in zip(_distinct_names(list(groups)), groups.values(), strict=True)]


def _below(folder: Path) -> Iterator[Path]:
    entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    is_result = {"report.json", "preview.png"} <= {entry.name for entry in entries}
    for entry in entries:
        if entry.is_dir():
            yield from () if entry.is_symlink() else _below(entry)
        elif not (is_result and entry.stem in ("result", "power")) and _may_be_radar(entry):
            yield entry


def _may_be_radar(file: Path) -> bool:
    if file.suffix.lower() in _RADAR_SUFFIXES or re.fullmatch(r"\.\d{3}", file.suffix):
        return True
    try:
        return file.is_file() and is_radar_file(file)
    except OSError:
        return True


def _distinct_names(paths: Sequence[Path]) -> list[str]:
    """Each file's stem; where stems clash, its whole name; and then as many of its folders as it takes."""
    names = [path.stem for path in paths]
    for depth in range(1, max((len(path.parts) for path in paths), default=0)):
        counts = Counter(name.lower() for name in names)  # some file systems ignore case
        names = [
            "_".join(path.parts[1:][-depth:]) if counts[name.lower()] > 1 else name
            for name, path in zip(names, paths, strict=True)
        ]
    return names
