"""Complex TIFF, as Sentinel-1 and others deliver it, or two real samples per pixel."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from torchsar.errors import InputError, require_extra
from torchsar.formats.arrays import NO_SPACING
from torchsar.formats.image_file import AMPLITUDE_ONLY, ImageFile, as_complex, require_bytes
from torchsar.formats.options import ReadOptions
from torchsar.memory import require_memory

DESCRIPTION = "complex TIFF"


def recognises(head: bytes) -> bool:
    return head.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))


def read(path: Path, options: ReadOptions) -> ImageFile:
    require_extra("tifffile", "formats", "TIFF")
    import tifffile

    with tifffile.TiffFile(path) as file:
        page: Any = file.pages[0]
        planes, _, rows, columns, samples = page.shaped
        if page.dtype is None or (page.dtype.kind != "c" and planes * samples != 2):
            raise InputError(AMPLITUDE_ONLY)
        pages = [index for index, other in enumerate(file.pages) if other.shape == page.shape]
        ends = [offset + count for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True)]
        require_bytes(max(ends), file.filehandle.size, "its strips")
        if len(ends) != math.prod(page.chunked):
            raise InputError(f"the header claims {rows}×{columns} pixels, which its {len(ends)} strips do not hold")
        if page.compression == 1:
            require_bytes(
                math.prod(page.shaped) * page.bitspersample // 8, file.filehandle.size, f"{rows}×{columns} pixels"
            )
        require_memory(4 * math.prod(page.chunks) * page.dtype.itemsize, "one strip", "save the image in tiles")
        channels = len(pages) * (planes * samples if page.dtype.kind == "c" else 1)

    def pixels(rows: slice, columns: slice) -> np.ndarray:
        with tifffile.TiffFile(path) as file:
            window = np.concatenate([_window(file, file.pages[index], rows, columns) for index in pages])
        return window if channels > 1 else window[0]

    return ImageFile((*[channels] * (channels > 1), rows, columns), pixels, {"format": "TIFF", **NO_SPACING})


def _window(file: Any, page: Any, rows: slice, columns: slice) -> np.ndarray:
    """(channels, rows, columns), from only the strips or tiles that it touches."""
    planes, _, height, width, samples = page.shaped
    tall, wide = (page.tilelength, page.tilewidth) if page.is_tiled else (min(page.rowsperstrip, height), width)
    down, across = -(-height // tall), -(-width // wide)
    window = np.zeros((planes, rows.stop - rows.start, columns.stop - columns.start, samples), page.dtype)
    for plane in range(planes):
        for top in range(rows.start // tall * tall, rows.stop, tall):
            for left in range(columns.start // wide * wide, columns.stop, wide):
                index = (plane * down + top // tall) * across + left // wide
                first, start = max(rows.start - top, 0), max(columns.start - left, 0)
                block = _block(file, page, index, first, min(rows.stop - top, tall), wide)[
                    :, start : columns.stop - left
                ]
                row, column = top + first - rows.start, left + start - columns.start
                window[plane, row : row + block.shape[0], column : column + block.shape[1]] = block
    values = np.moveaxis(window, 0, -1).reshape(*window.shape[1:3], -1)
    return np.moveaxis(values, -1, 0) if values.dtype.kind == "c" else as_complex(values)[None]


def _block(file: Any, page: Any, index: int, first: int, end: int, width: int) -> np.ndarray:
    """Rows `first` to `end` of a strip or tile. An uncompressed one may be the whole image, so is read in part."""
    handle, samples = file.filehandle, page.shaped[-1]
    if page.compression == 1 and page.bitspersample == 8 * page.dtype.itemsize:
        row_bytes = width * samples * page.dtype.itemsize
        handle.seek(page.dataoffsets[index] + first * row_bytes)
        raw = np.frombuffer(handle.read((end - first) * row_bytes), page.dtype.newbyteorder(file.byteorder))
        return raw.reshape(end - first, width, samples)
    handle.seek(page.dataoffsets[index])
    return page.decode(handle.read(page.databytecounts[index]), index)[0][0, first:end]
