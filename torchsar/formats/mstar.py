"""MSTAR chips: a text header, then a plane of magnitudes and a plane of phases, big-endian. Rows are range."""

import hashlib
import math
import re
from pathlib import Path

import numpy as np

from torchsar.data import Band, ComplexImage
from torchsar.errors import InputError
from torchsar.formats.options import ReadOptions
from torchsar.geometry import SPEED_OF_LIGHT

DESCRIPTION = "MSTAR chips"

_HEADER_END = b"[EndofPhoenixHeader]"
_LONGEST_HEADER = 2**16
_UNITS = {"ghz": 1e9, "mhz": 1e6, "khz": 1e3}
_METADATA = {"TargetType": "target", "TargetAz": "target azimuth", "Polarization": "polarization"}


def recognises(head: bytes) -> bool:
    return head.lstrip().startswith(b"[PhoenixHeaderVer")


def read(path: Path, options: ReadOptions) -> ComplexImage:
    with path.open("rb") as file:
        text, end, _ = file.read(_LONGEST_HEADER).partition(_HEADER_END)
        if not end:
            raise InputError("the header has no end; the file is truncated or damaged")
        header = dict(re.findall(r"^(\w+)=[ \t]*(.*?)\s*$", text.decode("latin-1"), re.MULTILINE))
        rows, columns = (int(_number(header, key)) for key in ("NumberOfRows", "NumberOfColumns"))
        start = int(_number(header, "PhoenixHeaderLength")) + int(header.get("native_header_length") or 0)
        needed, found = 8 * rows * columns, path.stat().st_size - start
        if found < needed:
            raise InputError(f"truncated: {rows}×{columns} pixels need {needed} bytes but {max(found, 0)} are there")
        file.seek(start)
        payload = file.read(needed)
    checksum = header.get("Chip_MD5_CheckSum")
    if checksum and hashlib.md5(payload, usedforsecurity=False).hexdigest() != checksum.lower():
        raise InputError("the pixels do not match the header's Chip_MD5_CheckSum; the file is damaged")

    magnitude, phase = np.frombuffer(payload, ">f4").reshape(2, rows, columns)
    spacing = _number(header, "CrossRangePixelSpacing"), _number(header, "RangePixelSpacing")
    # The images were formed with equal resolution on both axes, and a −35 dB Taylor window.
    x, y = (
        Band(min(1.0, 2 * _number(header, "Bandwidth") * step / SPEED_OF_LIGHT), window="taylor") for step in spacing
    )
    metadata = {"format": "MSTAR"} | {name: header[key] for key, name in _METADATA.items() if header.get(key)}
    with np.errstate(invalid="ignore"):  # ComplexImage reports samples that are not finite
        return ComplexImage(magnitude * np.exp(1j * phase), spacing, (x, y), metadata)


def _number(header: dict[str, str], key: str) -> float:
    """A positive value, in Hz where it has a unit of frequency."""
    if key not in header:
        raise InputError(f"the header has no '{key}'")
    match = re.fullmatch(r"(\d*\.?\d+(?:e[-+]?\d+)?)\.?\s*([a-z]*)", header[key].lower())
    value = float(match[1]) * _UNITS.get(match[2], 1) if match else 0
    if not 0 < value < math.inf:
        raise InputError(f"the header's '{key}' is {header[key][:40]!r}; it must be a positive number")
    return value
