"""ENVI's headers. GDAL reads a malformed number as zero, so it is asked only for the map and the mask."""

import re
import uuid
from contextlib import suppress
from dataclasses import replace

import numpy as np

from torchsar.core.errors import InputError, require_extra
from torchsar.geometry.georeference import Georeference
from torchsar.io.decoding import gdal
from torchsar.io.decoding.locations import Location
from torchsar.io.decoding.raster import Raster
from torchsar.io.decoding.raw import RawLayout, open_raw
from torchsar.io.decoding.text import real_number, whole_number

_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 6: "c8", 9: "c16", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_ENTRY = re.compile(r"^[ \t]*([^=;{}\n]+)=[ \t]*(\{[^}]*\}|.*)", re.MULTILINE)
_LAYOUT_KEYS = ("samples", "lines", "bands", "data type", "interleave", "byte order", "header offset")
_MAP_KEYS = ("map info", "coordinate system string", "projection info", "geo points")


def describes(text: str, name: str) -> bool:
    return re.search(r"^\W*ENVI\b", text, re.MULTILINE | re.IGNORECASE) is not None


def open_raster(file: Location, text: str) -> Raster:
    fields = fields_of(text)
    layout = layout_of(fields)
    count = len(layout.bands)
    names, gains, offsets = (
        _per_band(fields, key, count) for key in ("band names", "data gain values", "data offset values")
    )
    ignored = fields.get("data ignore value")
    own = open_raw(
        file,
        layout,
        names=names,
        nodata=real_number(ignored, "data ignore value") if ignored else None,
        scales=tuple(real_number(each, "data gain values") for each in gains),
        offsets=tuple(real_number(each, "data offset values") for each in offsets),
    )
    if "byte order" not in fields and layout.dtype.kind in "iu" and layout.dtype.itemsize > 1:
        own = replace(
            own, doubts=(*own.doubts, "its header has no 'byte order', so little-endian integers are assumed")
        )
    require_extra("rasterio", "formats", "a raster file")
    with suppress(OSError):  # GDAL takes neither a byte-order mark nor UTF-16
        if (other := gdal.open_raster(file, "ENVI")).shape == own.shape:
            added = {
                key: getattr(other, key)
                for key in ("names", "nodata", "scales", "offsets")
                if getattr(own, key) in (None, ())
            }
            return replace(
                own, georeference=other.georeference or _georeference(fields), present=other.present, **added
            )
    return replace(own, georeference=_georeference(fields))


def fields_of(text: str) -> dict[str, str]:
    """The header's values, by their keys in lower case."""
    fields: dict[str, str] = {}
    for written, value in _ENTRY.findall(text):
        key, value = " ".join(re.findall(r"[^\W_]+", written.lower())), value.strip()
        if key in _LAYOUT_KEYS:
            value = value.partition(";")[0].strip().lower()
            if fields.get(key, value) != value:
                raise InputError(f"its header gives '{key}' twice, as {fields[key][:20]!r} and {value[:20]!r}")
        fields[key] = value
    return fields


def layout_of(fields: dict[str, str]) -> RawLayout:
    stated = {"bands": "1", "interleave": "bsq", "byte order": "0", "header offset": "0"} | fields
    count, rows, columns, kind = (
        whole_number(stated.get(key), key, 1) for key in ("bands", "lines", "samples", "data type")
    )
    order, start = (whole_number(stated[key], key) for key in ("byte order", "header offset"))
    interleave = stated["interleave"].strip("\"'")
    for key, is_known in (
        ("data type", kind in _TYPES),
        ("byte order", order < 2),
        ("interleave", interleave in ("bsq", "bil", "bip")),
        ("major frame offsets", not re.search("[1-9]", stated.get("major frame offsets", ""))),
    ):
        if not is_known:
            raise InputError(f"its header's '{key}' is {stated[key][:40]!r}, which is not read")
    dtype, is_gzipped = np.dtype("<>"[order] + _TYPES[kind]), stated.get("file compression") == "1"
    return RawLayout.interleaved((count, rows, columns), dtype, interleave, start, is_gzipped)


def _per_band(fields: dict[str, str], key: str, count: int) -> tuple[str, ...]:
    values = tuple(each.strip() for each in fields.get(key, "").strip("{}").split(",") if each.strip())
    if values and len(values) != count and key != "band names":
        raise InputError(f"its header's '{key}' has {len(values)} values for {count} bands")
    return values if len(values) == count else ()


def _georeference(fields: dict[str, str]) -> Georeference | None:
    """As GDAL understands the map's keys, from a header that has only those."""
    lines = [f"{key} = {fields[key]}" for key in _MAP_KEYS if key in fields]
    if not lines:
        return None
    from rasterio.io import MemoryFile

    header, folder = (
        "\n".join(["ENVI", "samples = 2", "lines = 2", "bands = 1", "data type = 1", *lines, ""]),
        uuid.uuid4().hex,
    )
    with (
        MemoryFile(header.encode(), dirname=folder, filename="map.hdr"),
        MemoryFile(bytes(4), dirname=folder, filename="map.img") as pixels,
        pixels.open(driver="ENVI") as dataset,
    ):
        return gdal.georeference_of(dataset)
