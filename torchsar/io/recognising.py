"""Telling a file's format by its content."""

from types import ModuleType

from torchsar.io.decoding import gdal
from torchsar.io.decoding.gdal import Location
from torchsar.io.decoding.pixels import AMPLITUDE_ONLY
from torchsar.io.readers import cphd, hdf5, matlab, mstar, numpy_files, rasters, sentinel1, sicd

_BY_SIGNATURE = (cphd, sicd, matlab, mstar, hdf5, numpy_files)
READS_IN_ZIPS = (sentinel1, rasters)
"""These also look at the files around one."""
KNOWN_FORMATS = "torchsar reads " + ", ".join(module.DESCRIPTION for module in (*_BY_SIGNATURE, *READS_IN_ZIPS))

_PICTURES = (b"\x89PNG", b"\xff\xd8\xff", b"GIF8")
_SIGNATURE_BYTES = 1032


def head_of(file: Location) -> bytes:
    """As many of the first bytes as any format needs."""
    return gdal.head_of(file, _SIGNATURE_BYTES)


def format_of(file: Location) -> ModuleType | None:
    """The module that reads it."""
    head = head_of(file)
    found = next((module for module in _BY_SIGNATURE if module.recognises(head)), None)
    return found or next((module for module in READS_IN_ZIPS if module.recognises(head, file)), None)


def is_zip(file: Location) -> bool:
    return head_of(file).startswith((b"PK\x03\x04", b"PK\x05\x06"))


def refusal(file: Location) -> str:
    """What to say of a file that no module reads."""
    head = head_of(file)
    if head.startswith(_PICTURES):
        return AMPLITUDE_ONLY
    if head.startswith(b"ENVI") or b"<imageFile" in head:
        return "this is a header, and the file with its pixels is not beside it"
    if b"<VRTDataset" in head:
        return "a VRT points to other files, which are not followed; give the file that it names"
    if head.startswith((b"\x1f\x8b", b"7z\xbc\xaf")) or head[257:262] == b"ustar":
        return "of archives only zips are read; unpack it"
    return f"unknown format; {KNOWN_FORMATS}. Bare pixels need their .hdr, .xml or .rsc file beside them"
