"""The headers that may lie beside bare pixels: ENVI's, ISCE's, ROI_PAC's, GAMMA's, PolSARpro's and GDAL's VRT."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from torchsar.core.errors import InputError
from torchsar.geometry.georeference import Georeference
from torchsar.io.decoding import gdal
from torchsar.io.decoding.locations import Location, beside, folder_of, head_of, size_of, stem_of
from torchsar.io.decoding.pixels import size_doubts
from torchsar.io.decoding.raster import Raster
from torchsar.io.decoding.raw import BandLayout, RawLayout, integer_pairs, open_raw, require_few_bands
from torchsar.io.decoding.text import decoded, real_number, whole_number
from torchsar.io.readers import envi

_LONGEST_HEADER = 2**22  # bytes
_GAMMA_TYPES = {
    "FCOMPLEX": np.dtype(">c8"),
    "SCOMPLEX": integer_pairs(">i2"),
    "FLOAT": np.dtype(">f4"),
    "SHORT": np.dtype(">i2"),
}
_VRT_TYPES = {
    "byte": "u1",
    "cfloat32": "c8",
    "cfloat64": "c16",
    "cint16": integer_pairs("i2"),
    "cint32": integer_pairs("i4"),
}
_VRT_SOURCE = re.compile(r"<SourceFilename[^>]*>(?:[^<]*[/\\])?([^</\\]*)</SourceFilename>", re.IGNORECASE)


class RawHeader(NamedTuple):
    """A header that has been found, and the way to open its pixels."""

    format: str
    file: Location
    open: Callable[[], Raster]


def header_of(file: Location) -> RawHeader | None:
    """The first of the files beside it that describes its pixels."""
    for name, kind in _candidates(file):
        if (header := beside(file, name)) is not None:
            describes, open_raster = _FORMATS[kind]
            if describes(text := decoded(head_of(header, _LONGEST_HEADER)), file.name):
                return RawHeader(kind, header, partial(open_raster, file, text))
    return None


def is_header(head: bytes) -> bool:
    """Whether these are the first bytes of one."""
    text = decoded(head)
    return envi.describes(text, "") or any(
        mark in text for mark in ("<imageFile", "range_samples:", "VRTRawRasterBand")
    )


def described_by_vrt(vrt: Location) -> Location | None:
    """The bare pixels beside it that it describes."""
    text = decoded(head_of(vrt, _LONGEST_HEADER))
    name = next(iter(_VRT_SOURCE.findall(text)), "").strip()
    return beside(vrt, name) if name and _vrt_describes(text, name) else None


def _candidates(file: Location) -> Iterator[tuple[str, str]]:
    for suffix in ("hdr", "HDR"):
        yield from ((f"{start}.{suffix}", "ENVI") for start in (file.name, stem_of(file)))
    yield from (
        (f"{file.name}.{suffix}", kind) for suffix, kind in (("xml", "ISCE"), ("rsc", "ROI_PAC"), ("par", "GAMMA"))
    )
    yield "config.txt", "PolSARpro"
    yield from (
        (name, "VRT") for name in sorted(each.name for each in folder_of(file).iterdir()) if name.endswith(".vrt")
    )


def _through_gdal(driver: str, file: Location, text: str) -> Raster:
    """GDAL would read what is lacking as zeros, and pass over what is left."""
    raster = gdal.open_raster(file, driver)
    count, rows, columns = raster.shape
    pixel_bytes = count * (4 if raster.dtype == "complex_int16" else np.dtype(raster.dtype).itemsize)
    return replace(
        raster, doubts=size_doubts(rows * columns * pixel_bytes, size_of(file), (rows, columns), pixel_bytes)
    )


def _open_gamma(file: Location, text: str) -> Raster:
    fields = dict(re.findall(r"^[ \t]*(\w+):[ \t]*(\S+)", text, re.MULTILINE))
    rows, columns = (whole_number(fields.get(key), key, 1) for key in ("azimuth_lines", "range_samples"))
    if (dtype := _GAMMA_TYPES.get(fields.get("image_format", "").upper())) is None:
        raise InputError(f"its header's 'image_format' must be one of {', '.join(_GAMMA_TYPES)}")
    prefix = whole_number(fields.get("line_header_size", "0"), "line_header_size")
    band = BandLayout(prefix, prefix + columns * dtype.itemsize, dtype.itemsize)
    spacing = tuple(real_number(fields.get(key, "0"), key) for key in ("range_pixel_spacing", "azimuth_pixel_spacing"))
    return open_raw(file, RawLayout(rows, columns, dtype, (band,)), spacing=spacing if all(spacing) else None)


def _polsarpro_describes(text: str, name: str) -> bool:
    return "Nrow" in text and re.fullmatch(r"(s[12]{2}|mask_valid_pixels)\.bin", name) is not None


def _open_polsarpro(file: Location, text: str) -> Raster:
    fields = dict(re.findall(r"(Nrow|Ncol)\s+(\S+)", text))
    rows, columns = (whole_number(fields.get(key), key, 1) for key in ("Nrow", "Ncol"))
    return open_raw(file, RawLayout.interleaved((1, rows, columns), np.dtype("<f4" if "mask" in file.name else "<c8")))


def _vrt_describes(text: str, name: str) -> bool:
    """Whether all its bands are raw ones of this file. The folder that it names for the file is never looked at."""
    sources = [each.strip() for each in _VRT_SOURCE.findall(text)]
    return set(sources) == {name} and text.count("VRTRawRasterBand") == text.count("<VRTRasterBand") == len(sources)


def _open_vrt(file: Location, text: str) -> Raster:
    root = ElementTree.fromstring(text.strip())
    rows, columns = (whole_number(root.get(key), key, 1) for key in ("rasterYSize", "rasterXSize"))
    bands = root.findall("VRTRasterBand")
    require_few_bands(len(bands))
    types = {_vrt_type(band) for band in bands}
    if len(types) != 1:
        raise InputError("the bands of its VRT differ in type or byte order")
    dtype, layouts = types.pop(), []
    for band in bands:
        step = whole_number(band.findtext("PixelOffset", str(dtype.itemsize)), "PixelOffset", 1)
        line = whole_number(band.findtext("LineOffset", str(columns * step)), "LineOffset", 1)
        layouts.append(BandLayout(whole_number(band.findtext("ImageOffset", "0"), "ImageOffset"), line, step))
    georeference, nodata = None, bands[0].findtext("NoDataValue")
    if len(terms := root.findtext("GeoTransform", "").split(",")) == 6:
        c, a, b, f, d, e = (real_number(each, "GeoTransform") for each in terms)
        georeference = Georeference(root.findtext("SRS"), (a, b, c, d, e, f))
    return open_raw(
        file,
        RawLayout(rows, columns, dtype, tuple(layouts)),
        names=tuple(band.findtext("Description", "") for band in bands),
        nodata=real_number(nodata, "NoDataValue") if nodata else None,
        scales=tuple(real_number(band.findtext("Scale", "1"), "Scale") for band in bands),
        offsets=tuple(real_number(band.findtext("Offset", "0"), "Offset") for band in bands),
        georeference=georeference,
    )


def _vrt_type(band: ElementTree.Element) -> np.dtype:
    name, order = band.get("dataType", "Byte").lower(), band.findtext("ByteOrder", "LSB").strip().upper()
    if order not in ("LSB", "MSB") or not (
        name in _VRT_TYPES or re.fullmatch(r"(u?int(8|16|32|64)|float(32|64))", name)
    ):
        raise InputError(f"its VRT has the type {name[:20]!r} in the byte order {order[:20]!r}, which is not read")
    return np.dtype(_VRT_TYPES.get(name, name)).newbyteorder("<" if order == "LSB" else ">")  # type: ignore[call-overload]


_FORMATS: dict[str, tuple[Callable[[str, str], bool], Callable[[Location, str], Raster]]] = {
    "ENVI": (envi.describes, envi.open_raster),
    "ISCE": (lambda text, _: "<imageFile" in text, partial(_through_gdal, "ISCE")),
    "ROI_PAC": (lambda text, _: "WIDTH" in text, partial(_through_gdal, "ROI_PAC")),
    "GAMMA": (lambda text, _: "range_samples:" in text, _open_gamma),
    "PolSARpro": (_polsarpro_describes, _open_polsarpro),
    "VRT": (_vrt_describes, _open_vrt),
}
