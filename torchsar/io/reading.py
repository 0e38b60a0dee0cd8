"""Reading files, so that every error names the file and its cause."""

import atexit
import math
import os
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from torchsar.core.errors import InputError, ModelWarning
from torchsar.core.tensors import as_metres
from torchsar.data import Data, PhaseHistory
from torchsar.data.header import noted
from torchsar.data.image_file import ImageFile
from torchsar.data.pulse_file import PulseFile
from torchsar.data.raw_echoes import EchoFile
from torchsar.data.source import Source, loaded
from torchsar.io.blame import blamed_on
from torchsar.io.combining import combine
from torchsar.io.decoding.gdal import TIFF_SIGNATURES
from torchsar.io.decoding.locations import Location, head_of
from torchsar.io.decoding.missing import without_zero_fill
from torchsar.io.decoding.pixels import DetectedImageError
from torchsar.io.echo_signs import NoImageError
from torchsar.io.finding import PathLike, companions_of, find_files, product_files_of, radar_files
from torchsar.io.options import ReadOptions
from torchsar.io.readers import numpy_files, sentinel1
from torchsar.io.recognising import KNOWN_FORMATS, READS_IN_ZIPS, format_of, is_zip, refusal
from torchsar.io.selection import apply_options
from torchsar.io.stamps import watch
from torchsar.io.writers.scratch import owned_name, remove_abandoned

_UNPACKED = "torchsar-unpacked-"
L = TypeVar("L", bound=Location)


def read(paths: PathLike | Iterable[PathLike], **options: Any) -> Data:
    """Read a radar file, a list of files or a folder, as a `PhaseHistory`, a `ComplexImage` or `RawEchoes`.

    Pieces of one aperture are joined in azimuth order. Polarizations, passes and images of one size become channels.
    `options` are the command line's `input` keys, such as `channel="VV"`.

    >>> read("scene.mat")
    Traceback (most recent call last):
    torchsar.core.errors.InputError: scene.mat: no such file or folder
    """
    source = open_source(paths, **options)
    return source.load() if isinstance(source, ImageFile | EchoFile) else loaded(source)


def open_source(paths: PathLike | Iterable[PathLike], **options: Any) -> Source:
    """As `read`, but an image's pixels, raw echoes and the samples of a large CPHD stay on disk."""
    named = [Path(each) for each in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    settings, files = ReadOptions.parse(options, "input."), find_files(named)
    annotations = [file for file in files if file.suffix == ".xml" and format_of(file) is sentinel1]
    if len(annotations) == 1 and len(files) == 2:
        files.remove(annotations[0])
        settings = settings.model_copy(update={"annotation": annotations[0]})
    source = _combined(files, lambda file: read_file(file, settings), required=named)
    try:
        source = apply_options(source, settings)
    except NoImageError as error:
        raise InputError(f"{files[0]}: {error}") from None
    for doubt in source.header.provenance.warnings:
        warnings.warn(f"{files[0].name}: {doubt}", ModelWarning, stacklevel=3)
    return source


def read_file(path: Path, options: ReadOptions) -> Source:
    """Read one file. Every error names it, including those that come later with its pixels."""
    with blamed_on(path):
        if not path.is_file():
            raise InputError("not a regular file")
        if path.stat().st_size == 0:
            raise InputError("the file is empty")
        check = watch([path, *companions_of(path), *product_files_of(path)])
        source = _read_zip(path, options) if is_zip(path) else _read_one(path, options)
        check()
        if isinstance(source, ImageFile):
            as_metres("the pixel spacing", source.spacing, positive=True)

    @contextmanager
    def later() -> Iterator[None]:
        with blamed_on(path):
            try:
                yield
            finally:
                check()

    if isinstance(source, PulseFile):
        return replace(source, apertures=tuple(replace(each, read=later()(each.read)) for each in source.apertures))
    if isinstance(source, EchoFile):
        return replace(source, array=replace(source.array, pixels=later()(source.array.pixels)))
    if not isinstance(source, ImageFile):
        return source
    image = source if options.describes_stripmap else without_zero_fill(source)

    @later()
    def pixels(rows: slice, columns: slice) -> np.ndarray | Tensor:
        values = image.pixels(rows, columns)
        if bad := np.count_nonzero(np.isinf(values)):
            raise InputError(f"{bad} of the samples are infinite; set missing pixels to NaN")
        if values.shape == image.shape and np.isnan(values).all():
            raise InputError(f"all {math.prod(values.shape)} of the samples are NaN, or marked as missing")
        return values

    return replace(image, pixels=pixels)


def _combined(files: Sequence[L], read: Callable[[L], Source], required: Sequence[Path] = ()) -> Source:
    """The files as one. A quicklook, a mask, or a detected image beside complex ones is skipped, unless `required`."""
    sources, errors = [], []
    for file in files:
        try:
            sources.append((file, read(file)))
        except DetectedImageError as error:
            if file in required:
                raise
            errors.append(error)
    if not sources:
        raise errors[0]
    if not all(each.header.detection for _, each in sources):
        sources = [(file, each) for file, each in sources if file in required or not each.header.detection]
    kept = [file for file, _ in sources]
    source = combine(
        [file if isinstance(file, Path) else Path(file.name) for file in kept], [each for _, each in sources]
    )
    if len(kept) == len(files):
        return source
    reason = "does not say what it holds" if source.header.detection else "has no phase"
    header = noted(source.header, *(f"{file.name} {reason}, and is skipped" for file in files if file not in kept))
    return (
        replace(source, header=header, metadata={})
        if isinstance(source, PhaseHistory)
        else replace(source, header=header)
    )


def _read_one(file: Location, options: ReadOptions) -> Source:
    module = format_of(file)
    if module is None:
        raise refusal(file)
    if options.annotation and isinstance(file, Path) and head_of(file).startswith(TIFF_SIGNATURES):
        return sentinel1.read_annotated(file, options)
    return module.read(file if isinstance(file, Path) or module in READS_IN_ZIPS else _unpacked(file), options)


def _read_zip(path: Path, options: ReadOptions) -> Source:
    """NumPy's arrays, or a product that is read as its folder would be."""
    archive = zipfile.ZipFile(path)  # it stays open for as long as its pixels may be read
    if any(name.endswith(".npy") for name in archive.namelist()):
        return numpy_files.read_npz(archive, path.name, options)
    members = radar_files(zipfile.Path(archive))
    if not members:
        raise InputError(f"the zip holds no radar files; {KNOWN_FORMATS}")

    def read_member(member: zipfile.Path) -> Source:
        try:
            return _read_one(member, options)
        except InputError as error:
            raise type(error)(f"{member.name}: {error}") from None

    return _combined(members, read_member)


def _unpacked(member: Location) -> Path:
    """A copy that lasts as long as the program, for a library that needs a file of its own."""
    remove_abandoned(Path(tempfile.gettempdir()), _UNPACKED)
    folder = Path(tempfile.gettempdir(), owned_name(_UNPACKED))
    folder.mkdir(0o700)
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    copy = Path(folder, Path(member.name).name)
    with member.open("rb") as packed, copy.open("wb") as file:
        shutil.copyfileobj(packed, file)
    return copy
