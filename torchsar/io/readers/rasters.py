"""TIFFs, and bare pixels with a header."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchsar.core.errors import InputError
from torchsar.data.header import SLANT_RANGE_AND_AZIMUTH, Header, Provenance, noted, warned
from torchsar.data.image_file import ImageFile
from torchsar.io.decoding import gdal
from torchsar.io.decoding.array_axes import MOST_CHANNELS_LAST
from torchsar.io.decoding.gdal import TIFF_SIGNATURES
from torchsar.io.decoding.locations import Location, head_of, stem_of
from torchsar.io.decoding.maps import on_map
from torchsar.io.decoding.missing import is_fill, without_undeclared_fill
from torchsar.io.decoding.named_arrays import StoredArray
from torchsar.io.decoding.parts import image_of_bands
from torchsar.io.decoding.raster import Raster
from torchsar.io.options import ReadOptions
from torchsar.io.readers import arrays, capella, iceye_tiff, product_folders, snap
from torchsar.io.readers.raw_headers import header_of

DESCRIPTION = "TIFF, ENVI, ISCE, ROI_PAC, GAMMA, and the products of RADARSAT, SNAP and PolSARpro"

_NEVER_PIXELS = re.compile(r"\.(aux|bmp|dim|hdr|json|kml|log|md|msk|ovr|par|png|ras|rsc|txt|vrt|xml)", re.IGNORECASE)
_VENDORS = (capella, iceye_tiff, snap, product_folders)
_ABSURD = 1e15  # as a factor from 1; floats with their bytes swapped lie beyond it on both sides
_IN_BURSTS = re.compile(r"Sentinel-1\w* [IE]W SLC")


def recognises(head: bytes, file: Location) -> bool:
    if head.startswith(TIFF_SIGNATURES):
        return True
    return not _NEVER_PIXELS.fullmatch(file.name.removeprefix(stem_of(file))) and header_of(file) is not None


def read(file: Location, options: ReadOptions) -> ImageFile:
    quadrature = snap.quadrature_of(file)
    if snap.is_part(file) and quadrature is None:
        raise InputError(
            f"the other part of this band, {'q' if file.name[0] == 'i' else 'i'}{file.name[1:]}, is missing"
        )
    kind, first = _open(file)
    if first.shape[0] == 1 and first.pages > 1 and first.shape[2] <= min(MOST_CHANNELS_LAST, max(first.pages - 1, 2)):
        return _page_per_row(file, options)
    others = (
        [_open(quadrature)[1]]
        if quadrature
        else [gdal.open_raster(file, "GTiff", n) for n in range(2, first.pages + 1)]
    )
    layers = [first, *(each for each in others if (each.shape, each.is_complex) == (first.shape, first.is_complex))]
    if quadrature and len(layers) == 1:
        raise InputError("its I and Q files differ in size")
    header = Header(has_spacing=False, provenance=Provenance(kind))
    if left_out := 1 + len(others) - len(layers):
        header = noted(header, f"pages of another size or type than the first are left out: {left_out} of them")
    image = _image(layers, warned(header, *(doubt for each in layers for doubt in each.doubts)), options)
    image = on_map(image, first.georeference)
    if first.spacing:
        image = replace(image, header=replace(image.header, axes=SLANT_RANGE_AND_AZIMUTH)).with_spacing(first.spacing)
    if (
        first.georeference
        and _IN_BURSTS.match(first.tags.get("TIFFTAG_IMAGEDESCRIPTION", ""))
        and not options.annotation
    ):
        doubt = "its control points take no account of the bursts' overlap, and may be 2 km off; set input.annotation"
        image = replace(image, header=warned(image.header, doubt))
    return next(filter(None, (vendor.described(image, first, file) for vendor in _VENDORS)), image)


def _open(file: Location) -> tuple[str, Raster]:
    """The name of its format, and its first page."""
    if head_of(file, 4).startswith(TIFF_SIGNATURES):
        return "TIFF", iceye_tiff.completed(gdal.open_raster(file, "GTiff"), file)
    if (header := header_of(file)) is None:
        raise InputError(f"{file.name} has no header beside it")
    raster = header.open()
    _check_byte_order(raster)
    return header.format, snap.completed(raster, file)


def _image(layers: Sequence[Raster], header: Header, options: ReadOptions) -> ImageFile:
    first, nodata = layers[0], layers[0].nodata
    shape = (sum(each.shape[0] for each in layers), *first.shape[1:])
    names = [name for each in layers for name in each.names or [""] * each.shape[0]]
    scales, offsets = (
        np.array([value for each in layers for value in getattr(each, key) or [default] * each.shape[0]])[:, None, None]
        for key, default in (("scales", 1.0), ("offsets", 0.0))
    )
    is_scaled = (scales != 1).any() or offsets.any()

    def bands(rows: slice, columns: slice) -> np.ndarray:
        values = np.concatenate([each.read(rows, columns) for each in layers])
        if first.is_complex:
            values[is_fill(values, nodata)] = np.nan
            values = (values * scales + offsets * (1 + 1j)).astype(values.dtype) if is_scaled else values
            return values if shape[0] > 1 else values[0]
        if not is_scaled:
            return values
        scaled = (values * scales + offsets).astype(np.promote_types(values.dtype, np.float32))
        return np.where((values == nodata).all(0), np.float32(np.nan), scaled)

    if first.is_complex:
        channels = tuple(names) if len(names) > 1 and all(names) else ()
        image = ImageFile(shape[shape[0] == 1 :], bands, replace(header, channels=channels))
    else:
        units = [unit for each in layers for unit in each.units or [""] * each.shape[0]]
        image = image_of_bands(bands, shape, options.parts, header, names, None if is_scaled else nodata, units)
    return without_undeclared_fill(image) if nodata is None else image


def _page_per_row(file: Location, options: ReadOptions) -> ImageFile:
    """As tifffile writes an array whose last axis is channels, or I and Q."""
    import tifffile

    with file.open("rb") as opened:
        return arrays.image_of(StoredArray.of(tifffile.imread(opened)), Provenance("TIFF"), options)


def _check_byte_order(raster: Raster) -> None:
    middle = raster.shape[1] // 2
    values = raster.stored(slice(middle, middle + 1), slice(0, raster.shape[2])).real
    values = values.astype(np.int16) if raster.dtype == "complex_int16" else values
    sizes, swapped = np.abs(values.astype(float)), np.abs(values.byteswap().astype(float))
    huge, tiny = (sizes > _ABSURD).mean(), ((sizes > 0) & (sizes < 1 / _ABSURD)).mean()
    if values.dtype.kind == "f":
        is_swapped = min(huge, tiny) > 0.1 or (tiny > 0.5 and (swapped % 1 == 0).all() and swapped.max() < _ABSURD)
    else:  # a small number's low byte becomes the high one, and fills the type's range
        is_swapped = sizes.size >= 16 and np.median(sizes) > max(np.iinfo(values.dtype).max / 4, 8 * np.median(swapped))
    if is_swapped:
        raise InputError("its values are absurdly large or small; the header's byte order or type is wrong")
