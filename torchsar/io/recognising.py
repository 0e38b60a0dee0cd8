"""Telling a file's format by its content."""

from types import ModuleType

from torchsar.core.errors import InputError
from torchsar.io.decoding.locations import Location, head_of
from torchsar.io.decoding.pixels import amplitude_only
from torchsar.io.readers import cosar, cphd, hdf5, matlab, mstar, numpy_files, rasters, raw_headers, sentinel1, sicd

_BY_SIGNATURE = (cphd, sicd, matlab, mstar, hdf5, numpy_files, cosar)
READS_IN_ZIPS = (sentinel1, rasters)
"""These also look at the files around one."""
KNOWN_FORMATS = "torchsar reads " + ", ".join(module.DESCRIPTION for module in (*_BY_SIGNATURE, *READS_IN_ZIPS))

_PICTURES = (b"\x89PNG", b"\xff\xd8\xff", b"GIF8")


def format_of(file: Location) -> ModuleType | None:
    """The module that reads it."""
    head = head_of(file)
    found = next((module for module in _BY_SIGNATURE if module.recognises(head)), None)
    return found or next((module for module in READS_IN_ZIPS if module.recognises(head, file)), None)


def is_zip(file: Location) -> bool:
    return head_of(file).startswith((b"PK\x03\x04", b"PK\x05\x06"))


def refusal(file: Location) -> InputError:
    """The error for a file that no module reads."""
    head = head_of(file)
    if head.startswith(_PICTURES):
        return amplitude_only(
            "A picture has lost the radar's scale; give the product, or a TIFF or an array with input.parts"
        )
    if raw_headers.is_header(head):
        return InputError("this is a header, and the file with its pixels is not beside it")
    if b"<VRTDataset" in head:
        return InputError("a VRT points to other files, which are not followed; give the file that it names")
    if head.startswith((b"\x1f\x8b", b"7z\xbc\xaf")) or head[257:262] == b"ustar":
        return InputError("of archives only zips are read; unpack it")
    if head.startswith(b"CDF"):
        return InputError("of netCDF only version 4 is read; convert it with `nccopy -k nc4`")
    return InputError(
        f"unknown format; {KNOWN_FORMATS}. Bare pixels need their .hdr, .xml, .rsc, .par or .vrt beside them"
    )
