"""Parts of a formed image that may reach beyond its edges."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsar.core.tensors import as_tensor, cast_like
from torchsar.data import ComplexImage, Header
from torchsar.data.bands import shifted_bands
from torchsar.data.image_file import ImageFile, with_mask
from torchsar.geometry import Grid
from torchsar.linalg.complex import cis, wrap


def window_of(image: ImageFile, window: Grid) -> ImageFile:
    """The pixels of `window`, with zeros where it reaches beyond the image."""
    if window == image.grid:
        return image
    assert image.bands is not None
    left, top = (round(center / step) for center, step in zip(window.center, image.spacing, strict=True))
    bands = shifted_bands(image.bands, left, top)
    firsts = [
        shift + have // 2 - want // 2
        for shift, have, want in zip((top, left), image.shape[-2:], window.shape, strict=True)
    ]

    def pixels(*parts: slice) -> Tensor:
        inside, margins = [], []
        for part, first, count in zip(parts, firsts, image.shape[-2:], strict=True):
            start = min(max(part.start + first, 0), count - 1)
            inside.append(slice(start, max(min(part.stop + first, count), start + 1)))
            margins.append((start - part.start - first, part.stop + first - inside[-1].stop))
        values = pad(as_tensor("samples", image.pixels(*inside)), [max(each, 0) for each in (*margins[1], *margins[0])])
        return pad(values, [min(each, 0) for each in (*margins[1], *margins[0])])

    return replace(image, shape=(*image.shape[:-2], *window.shape), pixels=pixels, bands=bands)


def read_tile(image: ImageFile, spans: list[range]) -> ComplexImage:
    """A tile that wraps around the image's edges, as the untiled model does.

    Where the band bends, the opposite edge has another, so what lies beyond an edge is missing instead.
    """
    assert image.bands is not None
    down, across = (list(_pieces(span, count)) for span, count in zip(spans, image.shape[-2:], strict=True))
    parts = [[as_tensor("samples", image.pixels(rows, columns)) for columns in across] for rows in down]
    pixels = torch.cat([torch.cat(strip, -1) for strip in parts], -2)
    below, right = (span.start + len(span) // 2 - n // 2 for span, n in zip(spans, image.shape[-2:], strict=True))
    bands = shifted_bands(image.bands, right, below)
    header = Header(channels=image.header.channels, detection=image.header.detection)
    if any(band.bend or band.bursts for band in bands):
        rows, columns = (
            torch.tensor([0 <= at < count for at in span], device=pixels.device)
            for span, count in zip(spans, image.shape[-2:], strict=True)
        )
        return with_mask(torch.where(rows[:, None] & columns, pixels, torch.nan), image.spacing, bands, header)
    for axis, band, span, count in zip((-2, -1), image.bands[::-1], spans, image.shape[-2:], strict=True):
        if band.drift:  # what wraps around must continue this side's chirp
            places = torch.tensor(span, dtype=torch.float64, device="cpu")
            turn = math.pi * band.drift * ((places - count // 2) ** 2 - (places % count - count // 2) ** 2)
            pixels = (pixels.movedim(axis, -1) * cast_like(cis(wrap(turn)), pixels)).movedim(-1, axis)
    return with_mask(pixels, image.spacing, bands, header)


def _pieces(span: range, count: int) -> Iterator[slice]:
    for turn in range(span.start // count, (span.stop - 1) // count + 1):
        yield slice(max(span.start - turn * count, 0), min(span.stop - turn * count, count))
