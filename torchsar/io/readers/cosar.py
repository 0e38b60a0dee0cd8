"""TerraSAR-X's COSAR files: bursts of lines that each say which samples are valid. Rows are azimuth."""

import re
import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchsar.core.errors import InputError
from torchsar.data.header import SLANT_RANGE_AND_AZIMUTH, Header, Provenance, noted
from torchsar.data.image_file import ImageFile
from torchsar.io.decoding.pixels import as_complex, read_window, require_bytes
from torchsar.io.options import ReadOptions

DESCRIPTION = "COSAR"

_ANNOTATION_LINES, _PREFIX_WORDS = 4, 2  # of each burst, and of each line
_PART_TYPES = {1: ">i2", 2: ">f2"}  # by version


class _Burst(NamedTuple):
    start: int
    rows: int
    columns: int
    version: int

    @property
    def words(self) -> tuple[int, int]:
        return self.rows + _ANNOTATION_LINES, self.columns + _PREFIX_WORDS


def recognises(head: bytes) -> bool:
    return head[28:32].upper() == b"CSAR"


def read(path: Path, options: ReadOptions) -> ImageFile:
    bursts = _bursts(path)
    kept = bursts if options.burst is None else [bursts[options.burst_index(len(bursts))]]
    if len({burst.columns for burst in kept}) > 1:
        raise InputError(f"its {len(bursts)} bursts differ in width; choose one with input.burst")
    firsts = np.cumsum([0] + [burst.rows for burst in kept]).tolist()

    def pixels(rows: slice, columns: slice) -> np.ndarray:
        spans = [
            (max(rows.start - at, 0), min(rows.stop - at, each.rows)) for at, each in zip(firsts, kept, strict=False)
        ]
        return np.concatenate(
            [_pixels(path, each, slice(*at), columns) for each, at in zip(kept, spans, strict=True) if at[0] < at[1]]
        )

    polarization = re.match(r"IMAGE_([HV]{2})_", path.name)
    facts = {"bursts": f"{len(bursts)} of {bursts[0].rows} lines"} if len(bursts) > 1 else {}
    header = Header(
        polarization=polarization[1] if polarization else "",
        axes=SLANT_RANGE_AND_AZIMUTH,
        has_spacing=False,
        provenance=Provenance("COSAR", facts, applied_keys=frozenset({"burst"})),
    )
    if len(kept) > 1:
        header = noted(header, f"its {len(kept)} bursts follow each other down the rows; choose one with input.burst")
    return ImageFile((firsts[-1], kept[0].columns), pixels, header)


def _bursts(path: Path) -> list[_Burst]:
    bursts: list[_Burst] = []
    size, start, lines = path.stat().st_size, 0, 0
    with path.open("rb") as file:
        while start < size:
            require_bytes(start + 36, size, "its bursts")
            file.seek(start)
            _, _, columns, rows, _, _, stated_lines, mark, version = struct.unpack(">7I4sI", file.read(36))
            if mark.upper() != b"CSAR" or version not in _PART_TYPES or not (rows and columns):
                raise InputError(
                    f"the file is damaged: no burst of a known version starts at byte {start:,} of {size:,}"
                )
            lines = lines if bursts else stated_lines
            bursts.append(_Burst(start, rows, columns, version))
            start += 4 * bursts[-1].words[0] * bursts[-1].words[1]
            require_bytes(start, size, f"{len(bursts)} bursts" if len(bursts) > 1 else f"{rows}×{columns} pixels")
    if (found := sum(burst.words[0] for burst in bursts)) < lines:
        raise InputError(f"truncated: its header counts {lines} lines but {found} are there")
    return bursts


def _pixels(path: Path, burst: _Burst, rows: slice, columns: slice) -> np.ndarray:
    def words(down: slice, across: slice) -> np.ndarray:
        return read_window(path, burst.start, np.dtype(">i4"), burst.words, (down, across))

    down = slice(rows.start + _ANNOTATION_LINES, rows.stop + _ANNOTATION_LINES)
    across = slice(columns.start + _PREFIX_WORDS, columns.stop + _PREFIX_WORDS)
    stored = words(down, across)
    values = as_complex(stored.view(_PART_TYPES[burst.version]).reshape(*stored.shape, 2))
    # The first and the last valid sample of each line, and of each column, counted from 1.
    first, last = words(down, slice(0, 2)).T[..., None]
    values[(np.r_[columns] + 1 < first) | (np.r_[columns] + 1 > last)] = np.nan
    first, last = words(slice(2, 4), across)
    is_stated = (first >= 1) & (first <= burst.rows)
    values[is_stated & ((np.r_[rows][:, None] + 1 < first) | (np.r_[rows][:, None] + 1 > last))] = np.nan
    return values
