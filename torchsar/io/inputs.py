"""Files and folders as separate measurements, each with a name of its own."""

import os
import re
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from torchsar.io.decoding.locations import folder_of
from torchsar.io.finding import entries_of, folder_described_by, is_subfolder, own_radar_files, owner_of, radar_files
from torchsar.io.readers import product_folders, sentinel1, snap
from torchsar.io.recognising import is_zip
from torchsar.io.writers.scratch import shortened

_GOTCHA_PIECE = re.compile(r"_az\d{3}(?=.*\.mat$)", re.IGNORECASE)
# A file with such a name that is not recognised is damaged, and must not be passed over like a README.
_RADAR_SUFFIX = re.compile(r"\.(cos|cphd|h5|hdf5|mat|nitf|npy|npz|ntf|sicd|slc|tiff?|\d{3})", re.IGNORECASE)
_PICTURE = re.compile(r"browse|quick.?look|(^|[_/])ql[_.]|preview|thumb|overview|mask|auxraster", re.IGNORECASE)


class Input(NamedTuple):
    """One measurement: a file, the pieces of one aperture, or one swath of a product."""

    name: str
    files: list[Path]
    swath: str | None = None
    may_be_a_picture: bool = False
    """Whether it was found in a folder, under a name such as `quicklook`."""


def separate_inputs(paths: Sequence[str], by_swath: bool = True) -> list[Input]:
    """Each file named, and each radar file in or below each folder named, once.

    In a folder, Gotcha's files of one pass and polarization are one input. A path that is missing, or a folder with
    no radar file, is an input too, so that reading it says what is wrong.
    """
    groups: dict[Path, list[Path]] = {}
    pictures = set()
    for path in map(Path, paths):
        path = (path.is_file() and folder_described_by(path)) or path
        found = list(_below(path)) if path.is_dir() else []
        pictures |= {file for file in found if _PICTURE.search(file.relative_to(path).as_posix())}
        for file in found or [(path.is_file() and owner_of(path)) or path]:
            whole = file.with_name(_GOTCHA_PIECE.sub("", file.name)) if found else file
            whole = Path(os.path.normpath(whole.absolute()))
            if snap.is_part(whole):
                whole = whole.parent.with_name(f"{whole.parent.stem}-{whole.name[2:]}")
            files = groups.setdefault(whole.parent if whole.name == sentinel1.MANIFEST else whole, [])
            files += [] if any(file.resolve() == each.resolve() for each in files) else [file]
    inputs = []
    for name, files in zip(_distinct_names(list(groups)), groups.values(), strict=True):
        swaths = _swaths(files[0]) if by_swath else []
        by_swaths = [Input(shortened(f"{name}-{each}"), files, each) for each in swaths]
        inputs += by_swaths if len(swaths) > 1 else [Input(shortened(name), files, None, files[0] in pictures)]
    return inputs


def _below(folder: Path) -> Iterator[Path]:
    entries = entries_of(folder)
    names = {entry.name for entry in entries}
    if sentinel1.MANIFEST in names:
        yield folder / sentinel1.MANIFEST
        return
    if any(map(product_folders.description_of, entries)):
        yield folder
        return
    if folder.suffix == ".data" and any(name.startswith("i_") for name in names):
        yield from own_radar_files(entries)
        return
    our_own = ("result", "power", "uncertainty") if {"report.json", "preview.png"} <= names else ()
    for entry in entries:
        if is_subfolder(entry):
            yield from _below(entry)
        elif entry.stem not in our_own and _may_be_radar(entry):
            yield entry


def _may_be_radar(file: Path) -> bool:
    try:
        return file.is_file() and bool(
            own_radar_files([file]) or (_RADAR_SUFFIX.fullmatch(file.suffix) and not owner_of(file))
        )
    except OSError:
        return True


def _swaths(file: Path) -> list[str]:
    """Those of a Sentinel-1 product. If it cannot be opened, reading it will say why."""
    with suppress(OSError, zipfile.BadZipFile):
        if file.name == sentinel1.MANIFEST:
            return list(sentinel1.swaths_of(file.parent))
        if file.suffix.lower() == ".zip" and is_zip(file):
            with zipfile.ZipFile(file) as archive:
                manifests = [each for each in radar_files(zipfile.Path(archive)) if each.name == sentinel1.MANIFEST]
                return list(sentinel1.swaths_of(folder_of(manifests[0]))) if len(manifests) == 1 else []
    return []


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
