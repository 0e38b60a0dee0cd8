"""Reading files, so that every error names the file and its cause."""

import atexit
import math
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchsar.core.errors import InputError, ModelWarning
from torchsar.core.tensors import as_metres
from torchsar.data import Data
from torchsar.data.image_file import ImageFile
from torchsar.data.pulse_file import PulseFile
from torchsar.data.source import Source, loaded
from torchsar.io.blame import blamed_on
from torchsar.io.combining import combine
from torchsar.io.decoding.gdal import TIFF_SIGNATURES, Location
from torchsar.io.decoding.pixels import AMPLITUDE_ONLY
from torchsar.io.finding import PathLike, find_files, radar_files
from torchsar.io.options import ReadOptions
from torchsar.io.readers import numpy_files, sentinel1
from torchsar.io.recognising import KNOWN_FORMATS, READS_IN_ZIPS, format_of, head_of, is_zip, refusal
from torchsar.io.selection import apply_options


def read(paths: PathLike | Iterable[PathLike], **options: Any) -> Data:
    """Read a radar file, a list of files or a folder, as a `PhaseHistory` or a `ComplexImage`.

    Pieces of one aperture are joined in azimuth order. Polarizations, passes and images of one size become channels.
    `options` are the command line's `input` keys, such as `channel="VV"`.

    >>> read("scene.mat")
    Traceback (most recent call last):
    torchsar.core.errors.InputError: scene.mat: no such file or folder
    """
    source = open_source(paths, **options)
    return source.load() if isinstance(source, ImageFile) else loaded(source)


def open_source(paths: PathLike | Iterable[PathLike], **options: Any) -> Source:
    """As `read`, but the pixels of an image, and the samples of a large CPHD, stay on disk."""
    settings, files = ReadOptions.parse(options, "input."), find_files(paths)
    annotations = [file for file in files if file.suffix == ".xml" and format_of(file) is sentinel1]
    if len(annotations) == 1 and len(files) == 2:
        files.remove(annotations[0])
        settings = settings.model_copy(update={"annotation": annotations[0]})
    source = apply_options(combine(files, [read_file(file, settings) for file in files]), settings)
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
        source = _read_zip(path, options) if is_zip(path) else _read_one(path, options)
        if isinstance(source, PulseFile):
            return replace(
                source, apertures=tuple(replace(each, read=blamed_on(path)(each.read)) for each in source.apertures)
            )
        if not isinstance(source, ImageFile):
            return source
        as_metres("the pixel spacing", source.spacing, positive=True)

    def pixels(rows: slice, columns: slice) -> np.ndarray | Tensor:
        with blamed_on(path):
            values = source.pixels(rows, columns)
            if bad := np.count_nonzero(np.isinf(values)):
                raise InputError(f"{bad} of the samples are infinite; set missing pixels to NaN")
            if values.shape == source.shape and np.isnan(values).all():
                raise InputError(f"all {math.prod(values.shape)} of the samples are NaN, or marked as missing")
            return values

    return replace(source, pixels=pixels)


def _read_one(file: Location, options: ReadOptions) -> Source:
    module = format_of(file)
    if module is None:
        raise InputError(refusal(file))
    if options.annotation and isinstance(file, Path) and head_of(file).startswith(TIFF_SIGNATURES):
        return sentinel1.read_annotated(file, options)
    return module.read(file if isinstance(file, Path) or module in READS_IN_ZIPS else _unpacked(file), options)


def _read_zip(path: Path, options: ReadOptions) -> Source:
    """NumPy's arrays, or a product that is read as its folder would be."""
    with zipfile.ZipFile(path) as archive:
        if any(name.endswith(".npy") for name in archive.namelist()):
            return numpy_files.read_npz(archive, path.name, options)
        members = radar_files(zipfile.Path(archive))
        if not members:
            raise InputError(f"the zip holds no radar files; {KNOWN_FORMATS}")
        sources = {}
        for member in members:
            try:
                sources[Path(member.at)] = _read_one(member, options)
            except InputError as error:
                is_quicklook = str(error).startswith(AMPLITUDE_ONLY) and (sources or member is not members[-1])
                if not is_quicklook:
                    raise InputError(f"{member.name}: {error}") from None
        return combine([Path(each.name) for each in sources], list(sources.values()))


def _unpacked(member: Location) -> Path:
    """A copy that lasts as long as the program, for a library that needs a file of its own."""
    folder = tempfile.mkdtemp(prefix="torchsar-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    copy = Path(folder, Path(member.name).name)
    with member.open("rb") as packed, copy.open("wb") as file:
        shutil.copyfileobj(packed, file)
    return copy
