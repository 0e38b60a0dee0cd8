"""Sentinel-1 single-look complex products: a SAFE folder, or one of its TIFFs. Rows are azimuth and columns range."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchsar.core.errors import InputError, unknown
from torchsar.data.header import noted
from torchsar.data.image_file import ImageFile
from torchsar.io.decoding.gdal import TIFF_SIGNATURES, Location, Raster, folder_of, head_of
from torchsar.io.decoding.pixels import AMPLITUDE_ONLY
from torchsar.io.decoding.stated import with_stated_bands
from torchsar.io.options import ReadOptions
from torchsar.io.readers import rasters
from torchsar.io.readers.sentinel1_annotation import Annotation

DESCRIPTION = "Sentinel-1 SAFE"
MANIFEST = "manifest.safe"

_MEASUREMENT = re.compile(r"s1\w-(\w+)-(\w+)-([hv]{2})-.*-(\d+)\.tiff?", re.IGNORECASE)


def recognises(head: bytes, file: Location) -> bool:
    is_measurement = head.startswith(TIFF_SIGNATURES) and _annotation_of(file) is not None
    return is_measurement or file.name == MANIFEST or is_annotation(head)


def is_annotation(head: bytes) -> bool:
    """Whether these are the first bytes of the XML that describes one swath."""
    return re.search(rb"<product[^>]*>\s*<adsHeader", head) is not None


def read(file: Location, options: ReadOptions) -> ImageFile:
    if file.name == MANIFEST:
        return _product(folder_of(file), options)
    if (annotation := _annotation_of(file)) is not None:
        return _swath(Annotation(annotation), [file], options)
    stem = file.name.rpartition(".")[0]
    candidates = (folder / f"{stem}.tiff" for folder in (folder_of(folder_of(file)) / "measurement", folder_of(file)))
    return _swath(Annotation(file), [each for each in candidates if each.is_file()][:1], options)


def read_annotated(file: Path, options: ReadOptions) -> ImageFile:
    """A TIFF with the annotation that the user named. Of a cut-out it tells the bands, but not their centres."""
    assert options.annotation is not None
    if not options.annotation.is_file():
        raise InputError(f"input.annotation={options.annotation}: no such file")
    annotation = Annotation(options.annotation)
    image = rasters.read(file, options)
    if image.shape == annotation.shape:
        return _swath(annotation, [file], options)
    header = noted(replace(annotation.header, georeference=image.header.georeference), *image.header.provenance.notes)
    along_x, along_y = annotation.steady_bands
    image = replace(image, header=header, spacing=annotation.spacing)
    return with_stated_bands(image, (along_x.width, along_y.width), (along_x.window, along_y.window))


def swaths_of(folder: Location) -> dict[str, list[Location]]:
    """The TIFFs of each swath, co-polarized first. In wave mode each vignette is a swath."""
    measurements = folder / "measurement"
    swaths: dict[str, list[Location]] = {}
    entries: Iterable[Any] = measurements.iterdir() if measurements.exists() else []
    files = sorted(entries, key=lambda each: each.name)
    found = [(file, match) for file in files if (match := _MEASUREMENT.fullmatch(file.name))]
    for file, match in sorted(found, key=lambda pair: (pair[1][1], pair[1][3][0] != pair[1][3][1])):
        name = match[1].upper() + (f"-{match[4]}" if match[1].lower().startswith("wv") else "")
        swaths.setdefault(name, []).append(file)
    return swaths


def _annotation_of(file: Location) -> Location | None:
    if not file.name.lower().endswith((".tif", ".tiff")):
        return None
    name = f"{file.name.rpartition('.')[0]}.xml"
    for candidate in (folder_of(folder_of(file)) / "annotation" / name, folder_of(file) / name):
        if candidate.is_file() and is_annotation(head_of(candidate, 256)):
            return candidate
    return None


def _polarization(file: Location) -> str:
    match = _MEASUREMENT.fullmatch(file.name)
    return match[3].upper() if match else file.name


def _product(folder: Location, options: ReadOptions) -> ImageFile:
    swaths = swaths_of(folder)
    if not swaths:
        raise InputError("its measurement folder holds no TIFF; the download may be incomplete")
    name = (options.swath or next(iter(swaths))).upper()
    if name not in swaths:
        raise unknown("swath", name, swaths)
    annotation = _annotation_of(swaths[name][0])
    if annotation is None:
        raise InputError(f"the annotation of {swaths[name][0].name} is missing; the download may be incomplete")
    image = _swath(Annotation(annotation), swaths[name], options)
    hint = f"swath {name} of {', '.join(swaths)}; choose another with input.swath"
    return replace(image, header=noted(image.header, *[hint] * (options.swath is None and len(swaths) > 1)))


def _swath(annotation: Annotation, files: Sequence[Location], options: ReadOptions) -> ImageFile:
    if not annotation.is_complex:
        raise InputError(f"{AMPLITUDE_ONLY}. This is a GRD product; download the SLC")
    layers = [Raster(file, "GTiff") for file in files]
    for file, layer in zip(files, layers, strict=True):
        if layer.shape != (1, *annotation.shape) or not layer.is_complex:
            raise InputError(
                "{} is not the {}×{} complex pixels of its annotation".format(file.name, *annotation.shape)
            )
    first, last = annotation.valid_columns

    def pixels(rows: slice, columns: slice) -> np.ndarray:
        if not layers:
            raise InputError("this annotation has no pixels of its own; name its TIFF too, or give the SAFE folder")
        values, places = np.concatenate([layer.read(rows, columns) for layer in layers]), np.r_[columns]
        values[:, (places < first[rows, None]) | (places > last[rows, None])] = np.nan
        return values if len(layers) > 1 else values[0]

    own = layers[0].georeference if layers else None
    header = replace(annotation.header, georeference=own if own and own.points else annotation.georeference)
    if len(files) > 1:
        header = replace(header, channels=tuple(map(_polarization, files)), polarization="")
    shape = (*[len(layers)] * (len(layers) > 1), *annotation.shape)
    image = ImageFile(shape, pixels, header, annotation.spacing, annotation.bands)
    if options.burst is None:
        return image
    if options.burst > annotation.bursts:
        raise InputError(f"input.burst={options.burst}, but the swath has {annotation.bursts} bursts, counted from 1")
    lines = annotation.shape[0] // annotation.bursts
    return image.cut(slice((options.burst - 1) * lines, options.burst * lines), slice(None))
