"""Sentinel-1 SLC and GRD products: a SAFE folder, or one of its TIFFs. Rows are azimuth and columns range."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np

from torchsar.core.errors import InputError, unknown
from torchsar.data.calibration import Calibration
from torchsar.data.detection import amplitudes_of
from torchsar.data.header import noted, with_provenance
from torchsar.data.image_file import ImageFile
from torchsar.io.decoding.gdal import TIFF_SIGNATURES, open_raster
from torchsar.io.decoding.locations import Location, beside, folder_of, head_of, stem_of
from torchsar.io.decoding.raster import Raster
from torchsar.io.decoding.stated import with_stated_bands
from torchsar.io.options import ReadOptions
from torchsar.io.readers import rasters
from torchsar.io.readers.sentinel1_annotation import Annotation
from torchsar.io.readers.sentinel1_calibration import calibration_beside

DESCRIPTION = "Sentinel-1 SAFE"
MANIFEST = "manifest.safe"

_MEASUREMENT = re.compile(r"s1\w-(\w+)-(\w+)-([hv]{2})-.*-(\d+)\.tiff?", re.IGNORECASE)
_NO_ANNOTATION = "the annotation of one polarization is missing; choose another with input.channel"
_ASF_BURST = re.compile(r"S1_\d+_([IE]W\d)_(\d{8}T\d{6})_([HV]{2})_")


def recognises(head: bytes, file: Location) -> bool:
    is_measurement = head.startswith(TIFF_SIGNATURES) and annotation_of(file) is not None
    return is_measurement or file.name == MANIFEST or is_annotation(head)


def is_annotation(head: bytes) -> bool:
    """Whether these are the first bytes of the XML that describes one swath, or of ASF's that wraps it."""
    return re.search(rb"<product[^>]*>\s*<adsHeader|<burst>\s*<(manifest|metadata)", head) is not None


def read(file: Location, options: ReadOptions) -> ImageFile:
    if file.name == MANIFEST:
        return _product(folder_of(file), options)
    if (annotation := annotation_of(file)) is not None:
        return _annotated(file, annotation, options)
    name = f"{stem_of(file)}.tiff"
    if (tiff := beside(folder_of(file), f"measurement/{name}") or beside(file, name)) is not None:
        return _annotated(tiff, file, options)
    return _swath(Annotation(file), [], options)


def read_annotated(file: Path, options: ReadOptions) -> ImageFile:
    """A TIFF with the annotation that the user named."""
    assert options.annotation is not None
    if not options.annotation.is_file():
        raise InputError(f"input.annotation={options.annotation}: no such file")
    return _annotated(file, options.annotation, options)


def _annotated(file: Location, description: Location, options: ReadOptions) -> ImageFile:
    """A whole swath, one of ASF's bursts, or a cut-out, whose bands' centres the annotation cannot tell."""
    named = _ASF_BURST.match(file.name)
    annotation = Annotation(description, *(named.group(1, 3) if named else ()))
    raster = open_raster(file, "GTiff")
    is_part = options.annotation or named or b"<burst>" in head_of(description)
    if raster.shape[1:] == annotation.shape or not is_part:
        return _swath(annotation, [file], options)
    burst = annotation.burst_at(np.datetime64(datetime.strptime(named[2], "%Y%m%dT%H%M%S"))) if named else None
    if burst is not None and raster.shape[1:] == (
        lines := annotation.shape[0] // annotation.bursts,
        annotation.shape[1],
    ):
        if options.burst is not None:
            raise InputError("input.burst does not apply to a file of one burst")
        first = burst * lines

        def stored(rows: slice, columns: slice) -> np.ndarray:
            return raster.read(slice(rows.start - first, rows.stop - first), columns)

        return _image(annotation, [replace(raster, stored=stored, present=None)]).cut(
            slice(first, first + lines), slice(None)
        )
    parts = {} if annotation.is_complex or options.parts else {"parts": "amplitude"}
    image = rasters.read(file, options.model_copy(update={"annotation": description, **parts}))
    header = noted(
        replace(annotation.header, georeference=image.header.georeference, detection=image.header.detection),
        *image.header.provenance.notes,
    )
    along_x, along_y = annotation.steady_bands
    image = replace(
        image, header=with_provenance(header, applied_keys=frozenset({"annotation"})), spacing=annotation.spacing
    )
    return with_stated_bands(image, (along_x.width, along_y.width), (along_x.window, along_y.window))


def files_of(manifest: Path) -> list[Path]:
    """The pixels and the annotations of a SAFE folder."""
    return sorted([*manifest.parent.glob("measurement/*"), *manifest.parent.glob("annotation/*.xml")])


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


def annotation_of(file: Location) -> Location | None:
    """The XML that describes this TIFF: where a SAFE folder has it, or beside it."""
    if not file.name.lower().endswith((".tif", ".tiff")):
        return None
    name = f"{stem_of(file)}.xml"
    candidates = beside(folder_of(file), f"annotation/{name}"), beside(file, name)
    return next((each for each in candidates if each is not None and is_annotation(head_of(each))), None)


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
    annotation = annotation_of(swaths[name][0])
    if annotation is None:
        raise InputError(f"the annotation of {swaths[name][0].name} is missing; the download may be incomplete")
    image = _swath(Annotation(annotation), swaths[name], options)
    if (sensor := image.header.sensor) and sensor.bursts and len(swaths) > 1:
        image = replace(image, header=replace(image.header, sensor=replace(sensor, terrain=_terrain(swaths))))
    hint = f"swath {name} of {', '.join(swaths)}; choose another with input.swath"
    return replace(image, header=noted(image.header, *[hint] * (options.swath is None and len(swaths) > 1)))


def _terrain(swaths: dict[str, list[Location]]) -> tuple[tuple[float, ...], ...]:
    """The geolocation grids of all the swaths that can be read."""
    points: list[tuple[float, ...]] = []
    for files in swaths.values():
        with suppress(InputError, ParseError):
            if (file := annotation_of(files[0])) and (grid := Annotation(file).georeference):
                points += [point[2:] for point in grid.points]
    return tuple(points)


def _swath(annotation: Annotation, files: Sequence[Location], options: ReadOptions) -> ImageFile:
    layers = [open_raster(file, "GTiff") for file in files]
    for file, layer in zip(files, layers, strict=True):
        if layer.shape != (1, *annotation.shape) or layer.is_complex != annotation.is_complex:
            kind = "complex" if annotation.is_complex else "real"
            raise InputError(
                "{} is not the {}×{} {} pixels of its annotation".format(file.name, *annotation.shape, kind)
            )
    image = _image(annotation, layers)
    if image.header.provenance.calibration:
        described = [annotation_of(file) for file in files] if len(files) > 1 else [annotation.file]
        tables = (calibration_beside(each) if each else Calibration({}, doubt=_NO_ANNOTATION) for each in described)
        image = replace(image, header=replace(image.header, calibration=tuple(tables)))
    if len(files) > 1:
        image = replace(image, header=replace(image.header, channels=tuple(map(_polarization, files)), polarization=""))
    if options.burst is None:
        return image
    index = options.burst_index(annotation.bursts)
    lines = annotation.shape[0] // annotation.bursts
    return image.cut(slice(index * lines, (index + 1) * lines), slice(None))


def _image(annotation: Annotation, layers: Sequence[Raster]) -> ImageFile:
    first, last = annotation.valid_columns

    def pixels(rows: slice, columns: slice) -> np.ndarray:
        if not layers:
            raise InputError("this annotation has no pixels of its own; name its TIFF too, or give the SAFE folder")
        values, places = np.concatenate([layer.read(rows, columns) for layer in layers]), np.r_[columns]
        values = values if annotation.is_complex else amplitudes_of(values, "amplitude")
        values[:, (places < first[rows, None]) | (places > last[rows, None])] = np.nan
        return values if len(layers) > 1 else values[0]

    own = layers[0].georeference if layers and not annotation.bursts else None
    header = replace(annotation.header, georeference=annotation.georeference or own, sensor=annotation.sensor)
    shape = (*[len(layers)] * (len(layers) > 1), *annotation.shape)
    return ImageFile(shape, pixels, header, annotation.spacing, annotation.bands if annotation.is_complex else None)
