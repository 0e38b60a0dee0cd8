"""The pictures of several runs on one sheet."""

import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image

from torchsar.plotting import drawing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST = 64
_INCHES, _PIXELS = 3.6, 480


def contact_sheet(pictures: Sequence[tuple[str, Path]]) -> "Figure":
    """The first of these titled picture files, in rows."""
    pictures = pictures[:_MOST]
    columns = len(pictures) if len(pictures) <= 4 else math.ceil(math.sqrt(len(pictures)))
    thumbnails = [_thumbnail(path) for _, path in pictures]
    rows, aspect = math.ceil(len(pictures) / columns), thumbnails[0].shape[0] / thumbnails[0].shape[1]
    figure, axes = drawing.new_figure(rows, columns, aspect, _INCHES)
    for each in axes.flat:
        each.set_axis_off()
    for each, (title, _), thumbnail in zip(axes.flat, pictures, thumbnails, strict=False):
        each.imshow(thumbnail, cmap="gray", vmin=0, vmax=255, interpolation="nearest")
        each.set_title(textwrap.fill(title, 40), fontsize="small", parse_math=False)
    return figure


def _thumbnail(path: Path) -> np.ndarray:
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None  # a whole scene is large, and these files are our own
    try:
        with Image.open(path) as picture:
            return np.asarray(picture.reduce(math.ceil(max(picture.size) / _PIXELS)))
    finally:
        Image.MAX_IMAGE_PIXELS = limit
