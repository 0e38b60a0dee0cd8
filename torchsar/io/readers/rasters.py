"""TIFF, ENVI, ISCE, ROI_PAC and COSAR, and SNAP's pairs of ENVI files."""

import math
import re
import zipfile
from dataclasses import replace
from typing import Any

import numpy as np

from torchsar.core.errors import InputError
from torchsar.data.header import Header, Provenance, with_provenance
from torchsar.data.image_file import ImageFile
from torchsar.io.decoding.gdal import TIFF_SIGNATURES, Location, Raster, folder_of, head_of
from torchsar.io.decoding.missing import is_fill, without_undeclared_fill
from torchsar.io.decoding.parts import paired
from torchsar.io.decoding.pixels import require_bytes
from torchsar.io.options import ReadOptions
from torchsar.io.readers import arrays, capella, snap

DESCRIPTION = "TIFF, ENVI, ISCE, ROI_PAC, COSAR, SNAP's products"

_NAMES = {"GTiff": "TIFF"}
_NEVER_PIXELS = re.compile(r"\.(aux|dim|hdr|json|kml|log|md|msk|ovr|png|rsc|txt|vrt|xml)", re.IGNORECASE)
_RAW = ("ENVI", "ISCE", "ROI_PAC")
_ABSURD = 1e15  # as a factor from 1; floats with their bytes swapped lie beyond it on both sides


def recognises(head: bytes, file: Location) -> bool:
    return _driver(head, file) is not None


def read(file: Location, options: ReadOptions) -> ImageFile:
    driver = _driver(head_of(file, 32), file)
    assert driver is not None
    if snap.is_part(file) and snap.quadrature_of(file) is None:
        raise InputError(
            f"the other part of this band, {'q' if file.name[0] == 'i' else 'i'}{file.name[1:]}, is missing"
        )
    first = Raster(file, driver)
    if first.dataset.subdatasets and first.shape[::2] == (1, 2) and not first.is_complex:
        return _page_per_row(file, options)
    rasters, dataset = _layers(first, file, driver), first.dataset
    nodata = snap.nodata_of(file) if dataset.nodata is None else dataset.nodata
    if driver in _RAW:
        _check_byte_order(first)
    header = Header(georeference=first.georeference, provenance=Provenance(_NAMES.get(driver, driver)))
    shape = (sum(each.shape[0] for each in rasters), *first.shape[1:])

    def bands(rows: slice, columns: slice) -> np.ndarray:
        values = np.concatenate([each.read(rows, columns) for each in rasters])
        if first.is_complex:
            values[is_fill(values, nodata)] = np.nan
            return values if shape[0] > 1 else values[0]
        return _scaled(values, dataset) if len(rasters) == 1 else values

    names = [name for each in rasters for name in each.dataset.descriptions]
    if first.is_complex:
        channels = tuple(names) if len(names) > 1 and all(names) else ()
        image = ImageFile(shape[shape[0] == 1 :], bands, replace(header, channels=channels))
    else:
        image = paired(bands, shape, options.parts, header, names, nodata)
    if nodata is None:
        image = without_undeclared_fill(image)
    if snap.quadrature_of(file) is not None:
        header = replace(with_provenance(image.header, format="SNAP"), channels=(_stem(file)[2:].replace("_", " "),))
        image = replace(image, header=header)
    if described := capella.described(image, dataset.tags().get("TIFFTAG_IMAGEDESCRIPTION", ""), file):
        return described
    spacing = _map_spacing(dataset) or snap.spacing_of(file)
    return (
        replace(image, spacing=spacing) if spacing else replace(image, header=replace(image.header, has_spacing=False))
    )


def headers_of(file: Location) -> dict[str, str]:
    """The names that a header of this file could have, each with the driver that it calls for."""
    return {
        f"{file.name}.hdr": "ENVI",
        f"{_stem(file)}.hdr": "ENVI",
        f"{file.name}.HDR": "ENVI",
        f"{_stem(file)}.HDR": "ENVI",
        f"{file.name}.xml": "ISCE",
        f"{file.name}.rsc": "ROI_PAC",
    }


def _stem(file: Location) -> str:
    return file.name.rpartition(".")[0] or file.name


def _driver(head: bytes, file: Location) -> str | None:
    if _NEVER_PIXELS.fullmatch(file.name.removeprefix(_stem(file))) and not head.startswith(TIFF_SIGNATURES):
        return None
    if head.startswith(TIFF_SIGNATURES):
        return "GTiff"
    if head[28:32].upper() == b"CSAR":
        return "COSAR"
    marks = {"ENVI": b"ENVI", "ISCE": b"<imageFile", "ROI_PAC": b"WIDTH"}
    for name, driver in headers_of(file).items():
        if (header := folder_of(file) / name).is_file() and marks[driver] in head_of(header, 2**14):
            return driver
    return None


def _layers(first: Raster, file: Location, driver: str) -> list[Raster]:
    """The file's own raster, with its further pages or its Q."""
    quadrature = snap.quadrature_of(file)
    others = [Raster(quadrature, driver)] if quadrature is not None else []
    if driver == "GTiff" and not others:
        others = [Raster(file, driver, page) for page in range(2, len(first.dataset.subdatasets) + 1)]
        others = [each for each in others if (each.shape, each.is_complex) == (first.shape, first.is_complex)]
    if any(each.shape != first.shape for each in others):
        raise InputError("its I and Q files differ in size")
    if driver in _RAW and not first.dataset.tags(ns="ENVI").get("file_compression"):
        kind = first.dataset.dtypes[0]
        needed = math.prod(first.shape) * (4 if kind == "complex_int16" else np.dtype(kind).itemsize)
        needed += int(first.dataset.tags(ns="ENVI").get("header_offset", 0))
        for each in filter(None, (file, quadrature)):  # GDAL would read what is lacking as zeros
            require_bytes(needed, _size(each), "{1}×{2} pixels".format(*first.shape))
    return [first, *others]


def _page_per_row(file: Location, options: ReadOptions) -> ImageFile:
    """As tifffile writes an array whose last axis is I and Q."""
    import tifffile

    with file.open("rb") as opened:
        array = tifffile.imread(opened)
    return arrays.image_of(
        lambda *window: array[..., *window, :], array.shape, array.dtype, Provenance("TIFF"), options
    )


def _check_byte_order(raster: Raster) -> None:
    middle = raster.shape[1] // 2
    sizes = np.abs(raster.read(slice(middle, middle + 1), slice(0, raster.shape[2])).real)
    if min((sizes > _ABSURD).mean(), ((sizes > 0) & (sizes < 1 / _ABSURD)).mean()) > 0.1:
        raise InputError("its values are absurdly large and small at once; the header's byte order or type is wrong")


def _size(file: Location) -> int:
    return file.root.getinfo(file.at).file_size if isinstance(file, zipfile.Path) else file.stat().st_size


def _scaled(values: np.ndarray, dataset: Any) -> np.ndarray:
    """Real bands in their own units, as a phase that is stored in integers needs."""
    if set(dataset.scales) == {1} and set(dataset.offsets) == {0}:
        return values
    scales, offsets = (np.array(each, np.float32)[:, None, None] for each in (dataset.scales, dataset.offsets))
    return np.where((values == dataset.nodata).all(0), np.float32(np.nan), values * scales + offsets)


def _map_spacing(dataset: Any) -> tuple[float, float] | None:
    if dataset.transform.is_identity or not (dataset.crs and dataset.crs.is_projected):
        return None
    metres = dataset.crs.linear_units_factor[1]
    return dataset.res[0] * metres, dataset.res[1] * metres
