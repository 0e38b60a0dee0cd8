"""From the paths that a user gives to the files that hold measurements."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeVar

from torchsar.core.errors import InputError
from torchsar.io.decoding.locations import Location, beside, head_of
from torchsar.io.readers import product_folders, raw_headers, sentinel1, snap
from torchsar.io.recognising import KNOWN_FORMATS, format_of, is_zip

PathLike = str | os.PathLike[str]
L = TypeVar("L", bound=Location)

_COMPANIONS = (".ovr", ".msk", ".aux.xml", ".vrt")
_DESCRIPTIONS = (".hdr", ".xml", ".rsc", ".par", ".json", ".tfw", ".prj")
_OFFICE = (".docx", ".kmz", ".ods", ".odt", ".pptx", ".xlsx")  # zips, all


def find_files(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """The files named, with each folder replaced by the radar files in it, and each header by its pixels."""
    files: list[Path] = []
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
        path = folder_described_by(path) or path
        found = radar_files(path) if path.is_dir() else [path]
        if not found:
            raise InputError(f"{path}: the folder holds no radar files; {KNOWN_FORMATS}")
        files += found
    if not files:
        raise InputError("no file was given")
    owners = [owner_of(file) for file in files]
    return [file for file, owner in zip(files, owners, strict=True) if owner is None] + [
        owner for owner in dict.fromkeys(owners) if owner is not None and owner not in files
    ]


def folder_described_by(file: Path) -> Path | None:
    """The folder with the pixels, if this is SNAP's `.dim`, or the description of a product with several channels."""
    if file.suffix == ".dim" and file.with_suffix(".data").is_dir():
        return file.with_suffix(".data")
    is_description = file.suffix in (".xml", ".txt") and file in map(
        product_folders.description_of, file.parent.iterdir()
    )
    return file.parent if is_description else None


def owner_of(file: Path) -> Path | None:
    """The file whose header, mask, metadata or Q this is, if it is one of those."""
    if file.name.startswith("q_") and (other := file.with_name(f"i_{file.name[2:]}")).is_file():
        return owner_of(other) or other
    if not file.name.lower().endswith(_COMPANIONS + _DESCRIPTIONS) or sentinel1.is_annotation(head_of(file)):
        return None
    if file.suffix == ".vrt" and isinstance(pixels := raw_headers.described_by_vrt(file), Path):
        return pixels
    stem = file.name.removesuffix(".aux.xml") if file.name.endswith(".aux.xml") else file.stem.removesuffix("_extended")
    siblings = sorted(each for each in file.parent.iterdir() if each != file and stem in (each.name, each.stem))
    return next((each for each in siblings if each.is_file() and _is_measurement(each)), None)


def companions_of(file: Path) -> list[Path]:
    """The headers, masks, metadata and Q files beside it, on which its reading depends too."""
    stems = (f"{file.stem}.", f"{file.stem}_extended.", f"q_{file.stem[2:]}.")
    named = [each for each in sorted(file.parent.iterdir()) if each.name.startswith(stems) and each.is_file()]
    description = snap.description_of(file) if snap.is_part(file) else None
    return [each for each in named if owner_of(each) == file] + ([description] if isinstance(description, Path) else [])


def product_files_of(file: Path) -> list[Path]:
    """The other files of its product, on which its reading depends as well."""
    if file.name == sentinel1.MANIFEST:
        return sentinel1.files_of(file)
    return [
        each for each in (sentinel1.annotation_of(file), product_folders.description_of(file)) if isinstance(each, Path)
    ]


def all_files(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """Every file that is read for these paths."""
    return [each for file in find_files(paths) for each in (file, *companions_of(file), *product_files_of(file))]


def radar_files(folder: L) -> list[L]:
    """The folder's own radar files or, if it has none, those of the folders below it."""
    entries = entries_of(folder)
    files = own_radar_files(entries)
    if not files:
        return [file for entry in entries if is_subfolder(entry) for file in radar_files(entry)]
    # A damaged file among its siblings must be reported, not passed over like a README.
    names = {file.name for file in files}
    kinds = {_kind(file) for file in files} - {"", ".img", ".safe"}
    return [
        each
        for each in entries
        if each.name in names or (each.is_file() and _kind(each) in kinds and not _is_companion(each))
    ]


def entries_of(folder: L) -> list[L]:
    """What is in it and not hidden, by name."""
    entries: Iterable = folder.iterdir()
    return sorted((each for each in entries if not each.name.startswith((".", "__MACOSX"))), key=lambda each: each.name)


def is_subfolder(entry: Location) -> bool:
    """A link to a folder is not one, since it may lead in a circle."""
    return entry.is_dir() and not (isinstance(entry, Path) and entry.is_symlink())


def own_radar_files(entries: Sequence[L]) -> list[L]:
    """Those that are measurements. A SAFE folder is its manifest, and SNAP's bands are their I files."""
    files = [each for each in entries if each.is_file()]
    whole_products = [each for each in files if each.name == sentinel1.MANIFEST]
    # The other bands of a SNAP product are derived from these.
    if parts := [each for each in files if snap.is_part(each) and not _is_companion(each)]:
        return parts
    return whole_products or [each for each in files if _is_measurement(each)]


def _is_measurement(file: Location) -> bool:
    if _is_companion(file) or sentinel1.is_annotation(head_of(file)):
        return False
    return format_of(file) is not None or (isinstance(file, Path) and is_zip(file) and file.suffix not in _OFFICE)


def _is_companion(file: Location) -> bool:
    is_quadrature = file.name.startswith("q_") and beside(file, f"i_{file.name[2:]}") is not None
    return is_quadrature or file.name.endswith(_COMPANIONS)


def _kind(file: Location) -> str:
    suffix = Path(file.name).suffix
    return "serial number" if suffix[1:].isdigit() else suffix.lower()
