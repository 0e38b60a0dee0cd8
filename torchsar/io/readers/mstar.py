"""MSTAR chips and scenes: a text header, then planes of magnitude and phase, big-endian. Rows are range."""

import hashlib
import math
import re
from pathlib import Path

import numpy as np

from torchsar.core.errors import InputError
from torchsar.data.bands import Band
from torchsar.data.header import Axes, Header, Provenance
from torchsar.data.image_file import ImageFile
from torchsar.geometry.ranges import SPEED_OF_LIGHT
from torchsar.io.decoding.pixels import read_window, require_bytes
from torchsar.io.options import ReadOptions

DESCRIPTION = "MSTAR"

_HEADER_END = b"[EndofPhoenixHeader]"
_LONGEST_HEADER = 2**16
_NATIVE_HEADER = 512
_PHASE_STEPS = 4096  # in a full scene
_UNITS = {"ghz": 1e9, "mhz": 1e6, "khz": 1e3}
_FACTS = {"TargetType": "target", "TargetAz": "target azimuth"}


def recognises(head: bytes) -> bool:
    return head.lstrip().startswith(b"[PhoenixHeaderVer")


def read(path: Path, options: ReadOptions) -> ImageFile:
    with path.open("rb") as file:
        text, end, _ = file.read(_LONGEST_HEADER).partition(_HEADER_END)
    if not end:
        raise InputError("the header has no end; the file is truncated or damaged")
    header = dict(re.findall(r"^(\w+)=[ \t]*(.*?)\s*$", text.decode("latin-1"), re.MULTILINE))
    shape = 2, int(_number(header, "NumberOfRows")), int(_number(header, "NumberOfColumns"))
    if not (native := header.get("native_header_length") or "0").isdecimal():
        raise InputError(f"the header's 'native_header_length' is {native[:40]!r}; it must be a whole number")
    start = int(_number(header, "PhoenixHeaderLength")) + int(native)
    found = path.stat().st_size - start
    # A full scene has a native header and 16-bit values. A chip cut to exactly that size still fails its checksum.
    is_scene = 2 * math.prod(shape) <= found < 4 * math.prod(shape) and (
        int(native) >= _NATIVE_HEADER or found == 2 * math.prod(shape)
    )
    dtype = np.dtype(">u2" if is_scene else ">f4")
    require_bytes(dtype.itemsize * math.prod(shape), found, f"{shape[1]}×{shape[2]} pixels")
    # Producers differ on whether the native header counts in the checksum.
    checksum = header.get("Chip_MD5_CheckSum", "").lower()
    starts = {start, int(_number(header, "PhoenixHeaderLength"))}
    if checksum and all(_md5(path, at) != checksum for at in starts):
        raise InputError("the pixels do not match the header's Chip_MD5_CheckSum; the file is truncated or damaged")

    def pixels(rows: slice, columns: slice) -> np.ndarray:
        magnitude, phase = read_window(path, start, dtype, shape, (slice(None), rows, columns)).astype(np.float32)
        return magnitude * np.exp(1j * phase * (2 * math.pi / _PHASE_STEPS if is_scene else 1))

    spacing = _number(header, "CrossRangePixelSpacing"), _number(header, "RangePixelSpacing")
    # The images were formed with equal resolution on both axes, and a −35 dB Taylor window.
    x, y = (
        Band(min(1.0, 2 * _number(header, "Bandwidth") * step / SPEED_OF_LIGHT), window="taylor") for step in spacing
    )
    facts = {name: header[key] for key, name in _FACTS.items() if header.get(key)}
    described = Header(
        polarization=header.get("Polarization", ""),
        axes=Axes("cross-range", "range", azimuth=0),
        provenance=Provenance("MSTAR", facts),
    )
    return ImageFile(shape[1:], pixels, described, spacing, (x, y))


def _md5(path: Path, start: int) -> str:
    with path.open("rb") as file:
        file.seek(start)
        return hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()


def _number(header: dict[str, str], key: str) -> float:
    """A positive value, in Hz where it has a unit of frequency."""
    if key not in header:
        raise InputError(f"the header has no '{key}'")
    match = re.fullmatch(r"(\d*\.?\d+(?:e[-+]?\d+)?)\.?\s*([a-z]*)", header[key].lower())
    value = float(match[1]) * _UNITS.get(match[2], 1) if match else 0
    if not 0 < value < math.inf:
        raise InputError(f"the header's '{key}' is {header[key][:40]!r}; it must be a positive number")
    return value
