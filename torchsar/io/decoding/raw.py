"""Bare pixels, laid out as a header beside them says."""

import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchsar.core.errors import InputError
from torchsar.io.decoding.locations import Location, size_of
from torchsar.io.decoding.pixels import as_complex, require_bytes, size_doubts
from torchsar.io.decoding.raster import Raster

MOST_BANDS = 4096  # in GDAL, each read takes a time that grows with their square


class BandLayout(NamedTuple):
    """In bytes: where the first pixel is, and how far it is to the next row and to the next column."""

    start: int
    row_step: int
    column_step: int


@dataclass(frozen=True)
class RawLayout:
    """Where each value is in a file. A `dtype` of two fields is I and Q."""

    rows: int
    columns: int
    dtype: np.dtype
    bands: tuple[BandLayout, ...]
    is_gzipped: bool = False

    @classmethod
    def interleaved(
        cls, shape: tuple[int, int, int], dtype: np.dtype, order: str = "bsq", start: int = 0, is_gzipped: bool = False
    ) -> "RawLayout":
        """Bands, rows and columns with no gaps: band by band (`bsq`), by line (`bil`) or by pixel (`bip`)."""
        count, rows, columns = shape
        require_few_bands(count)
        steps = {
            "bsq": (rows * columns, columns, 1),
            "bil": (columns, count * columns, 1),
            "bip": (1, count * columns, count),
        }
        to_band, to_row, to_column = (each * dtype.itemsize for each in steps[order])
        bands = tuple(BandLayout(start + band * to_band, to_row, to_column) for band in range(count))
        return cls(rows, columns, dtype, bands, is_gzipped)

    def span(self, band: BandLayout, rows: slice) -> tuple[int, int]:
        """The first byte of these rows, and the one after their last."""
        last = band.start + (rows.stop - 1) * band.row_step + (self.columns - 1) * band.column_step
        return band.start + rows.start * band.row_step, last + self.dtype.itemsize


def require_few_bands(count: int) -> None:
    if count > MOST_BANDS:
        raise InputError(f"its header claims {count} bands, and at most {MOST_BANDS} are read; it may be damaged")


def integer_pairs(part: str) -> np.dtype:
    """The type of complex integers, which NumPy lacks."""
    return np.dtype([("real", part), ("imag", part)])


def open_raw(file: Location, layout: RawLayout, **described: Any) -> Raster:
    """The raster, once the file's size has been checked. `described` are its other fields."""
    needed = max(layout.span(band, slice(0, layout.rows))[1] for band in layout.bands)
    row_bytes = len(layout.bands) * layout.dtype.itemsize
    shape, what = (layout.rows, layout.columns), f"{layout.rows}×{layout.columns} pixels"
    with _opened(file, layout) as opened:
        found = opened.seek(0, 2) if layout.is_gzipped else size_of(file)
    doubts = size_doubts(needed, found, shape, row_bytes)

    def stored(rows: slice, columns: slice) -> np.ndarray:
        bands = []
        for band in layout.bands:
            first, end = layout.span(band, rows)
            if isinstance(file, Path) and not layout.is_gzipped:
                content: Any = np.memmap(file, "u1", "r", first, end - first)
            else:
                with _opened(file, layout) as opened:
                    opened.seek(first)
                    content = opened.read(end - first)
                require_bytes(end - first, len(content), what)
            lines = np.ndarray((rows.stop - rows.start, layout.columns), layout.dtype, content, 0, band[1:])
            bands.append(lines[:, columns].astype(layout.dtype.newbyteorder("=")))
        return as_complex(np.stack(bands)) if layout.dtype.names else np.stack(bands)

    dtype = "complex_int16" if layout.dtype.names else layout.dtype.name
    return Raster(shape=(len(layout.bands), *shape), dtype=dtype, stored=stored, doubts=doubts, **described)


@contextmanager
def _opened(file: Location, layout: RawLayout) -> Iterator[Any]:
    with file.open("rb") as opened:
        yield gzip.GzipFile(fileobj=opened) if layout.is_gzipped else opened
