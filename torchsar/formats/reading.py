"""Finding the files, and recognising each by its content."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from torchsar.data import Data
from torchsar.errors import InputError
from torchsar.formats import matlab, mstar, npz
from torchsar.formats.combining import combine
from torchsar.formats.options import ReadOptions
from torchsar.formats.selection import apply_options

PathLike = str | os.PathLike[str]
Reader = Callable[[Path, ReadOptions], Data]

_FORMATS = (matlab, mstar, npz)
_SIGNATURE_BYTES = 128


def read(paths: PathLike | Iterable[PathLike], **options: Any) -> Data:
    """Read a radar file, a list of files or a folder, as a `PhaseHistory` or a `ComplexImage`.

    Pieces of one aperture are joined in azimuth order. Polarizations, passes and images of one size become channels.
    `options` are the command line's `input` keys, such as `channel="VV"`.

    >>> read("scene.mat")
    Traceback (most recent call last):
    torchsar.errors.InputError: scene.mat: no such file or folder
    """
    settings, files = ReadOptions.parse(options, "input."), find_files(paths)
    return apply_options(combine(files, [read_file(file, settings) for file in files]), settings)


def find_files(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """The files named, with each folder replaced by the radar files in it."""
    files: list[Path] = []
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
        found = _radar_files(path) if path.is_dir() else [path]
        if not found:
            raise InputError(f"{path}: the folder holds no radar files; {_known_formats()}")
        files += found
    if not files:
        raise InputError("no file was given")
    return files


def read_file(path: Path, options: ReadOptions) -> Data:
    """Read one file. Every error names it."""
    try:
        if not path.is_file():
            raise InputError("not a regular file")
        if path.stat().st_size == 0:
            raise InputError("the file is empty")
        reader = _reader(path)
        if reader is None:
            raise InputError(f"unknown format; {_known_formats()}")
        return reader(path, options)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except PermissionError:
        raise InputError(f"{path}: no permission to read it") from None
    except Exception as error:  # on a damaged file, a parser may raise anything
        raise InputError(f"{path}: the file is truncated or damaged ({type(error).__name__}: {error})") from error


def _reader(path: Path) -> Reader | None:
    with path.open("rb") as file:
        head = file.read(_SIGNATURE_BYTES)
    return next((module.read for module in _FORMATS if module.recognises(head)), None)


def _radar_files(folder: Path) -> list[Path]:
    """The folder's own radar files or, if it has none, those of the folders below it."""
    entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    files = [entry for entry in entries if entry.is_file()]
    recognised = {file for file in files if _reader(file)}
    if not recognised:
        return [file for entry in entries if entry.is_dir() and not entry.is_symlink() for file in _radar_files(entry)]
    # A damaged file among its siblings must be reported, not passed over like a README.
    kinds = {_kind(file) for file in recognised} - {""}
    return [file for file in files if file in recognised or _kind(file) in kinds]


def _kind(file: Path) -> str:
    return "serial number" if file.suffix[1:].isdigit() else file.suffix.lower()


def _known_formats() -> str:
    return "torchsar reads " + ", ".join(module.DESCRIPTION for module in _FORMATS)
