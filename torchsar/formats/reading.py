"""Finding the files, and recognising each by its content."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchsar.data import Data
from torchsar.errors import InputError
from torchsar.formats import cphd, hdf5, matlab, mstar, numpy_files, sicd, tiff
from torchsar.formats.combining import combine
from torchsar.formats.image_file import AMPLITUDE_ONLY, ImageFile, Source, quiet
from torchsar.formats.options import ReadOptions
from torchsar.formats.selection import apply_options
from torchsar.geometry import as_metres

PathLike = str | os.PathLike[str]
Reader = Callable[[Path, ReadOptions], Source]

_FORMATS = (cphd, sicd, matlab, mstar, hdf5, tiff, numpy_files)
_PICTURES = (b"\x89PNG", b"\xff\xd8\xff", b"GIF8")
_SIGNATURE_BYTES = 128


def read(paths: PathLike | Iterable[PathLike], **options: Any) -> Data:
    """Read a radar file, a list of files or a folder, as a `PhaseHistory` or a `ComplexImage`.

    Pieces of one aperture are joined in azimuth order. Polarizations, passes and images of one size become channels.
    `options` are the command line's `input` keys, such as `channel="VV"`.

    >>> read("scene.mat")
    Traceback (most recent call last):
    torchsar.errors.InputError: scene.mat: no such file or folder
    """
    source = open_source(paths, **options)
    return source.load() if isinstance(source, ImageFile) else source


def open_source(paths: PathLike | Iterable[PathLike], **options: Any) -> Source:
    """As `read`, but the pixels of an image stay on disk."""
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


def read_file(path: Path, options: ReadOptions) -> Source:
    """Read one file. Every error names it, including those that come later with its pixels."""
    with _blamed_on(path):
        if not path.is_file():
            raise InputError("not a regular file")
        if path.stat().st_size == 0:
            raise InputError("the file is empty")
        reader = _reader(path)
        if reader is None:
            with path.open("rb") as file:
                raise InputError(
                    AMPLITUDE_ONLY if file.read(4).startswith(_PICTURES) else f"unknown format; {_known_formats()}"
                )
        source = reader(path, options)
        if not isinstance(source, ImageFile):
            return source
        as_metres("the pixel spacing", source.spacing, positive=True)

    def pixels(rows: slice, columns: slice) -> np.ndarray | Tensor:
        with _blamed_on(path):
            values = source.pixels(rows, columns)
            if bad := np.count_nonzero(~np.isfinite(values)):
                raise InputError(f"{bad} of the samples are NaN or infinite; set missing pixels to zero")
            return values

    return replace(source, pixels=pixels)


@contextmanager
def _blamed_on(path: PathLike) -> Iterator[None]:
    """On a damaged file a parser may raise anything. The user gets one message."""
    try:
        with quiet():
            yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except PermissionError:
        raise InputError(f"{path}: no permission to read it") from None
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise InputError(f"{path}: the file is truncated or damaged ({cause})") from error


def is_radar_file(path: Path) -> bool:
    """Whether its first bytes are those of a format that is read."""
    return _reader(path) is not None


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
