"""Parts of a formed image that may reach beyond its edges."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsar.data import Band, ComplexImage
from torchsar.formats.image_file import ImageFile
from torchsar.geometry import Grid, as_tensor
from torchsar.linalg.complex import cis, wrap
from torchsar.operators.storage import matching


def window_of(image: ImageFile, window: Grid) -> ImageFile:
    """The pixels of `window`, with zeros where it reaches beyond the image."""
    if window == image.grid:
        return image
    assert image.bands is not None
    left, top = (round(center / step) for center, step in zip(window.center, image.spacing, strict=True))
    bands = image.bands[0].shifted(left), image.bands[1].shifted(top)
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


def read_wrapped(image: ImageFile, spans: list[range]) -> ComplexImage:
    """A tile that wraps around the image's edges, as the untiled model does."""
    assert image.bands is not None
    down, across = (list(_pieces(span, count)) for span, count in zip(spans, image.shape[-2:], strict=True))
    strips = [torch.cat([image.cut(rows, columns).load().samples for columns in across], -1) for rows in down]
    shifts = (
        span.start + len(span) // 2 - count // 2 for span, count in zip(spans[::-1], image.shape[::-1], strict=False)
    )
    along_x, along_y = map(Band.shifted, image.bands, shifts)
    pixels = torch.cat(strips, -2)
    for axis, band, span, count in zip((-2, -1), image.bands[::-1], spans, image.shape[-2:], strict=True):
        if band.drift:  # what wraps around must continue this side's chirp
            places = torch.tensor(span, dtype=torch.float64, device="cpu")
            turn = math.pi * band.drift * ((places - count // 2) ** 2 - (places % count - count // 2) ** 2)
            pixels = (pixels.movedim(axis, -1) * matching(cis(wrap(turn)), pixels)).movedim(-1, axis)
    return ComplexImage(pixels, image.spacing, (along_x, along_y))


def _pieces(span: range, count: int) -> Iterator[slice]:
    for turn in range(span.start // count, (span.stop - 1) // count + 1):
        yield slice(max(span.start - turn * count, 0), min(span.stop - turn * count, count))
