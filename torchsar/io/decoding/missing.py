"""Pixels that hold a fill value and no measurement."""

from dataclasses import replace
from itertools import product

import numpy as np

from torchsar.data.header import noted
from torchsar.data.image_file import ImageFile

_PATCH = 4  # pixels on each side; speckle is never equal on so many
_RUN = 3


def is_fill(values: np.ndarray, fill: complex | None) -> np.ndarray:
    """Where complex pixels hold `fill`, which writers put in the real part alone or in both.

    A dark integer pixel is now and then zero by chance, so zeros count only in runs.
    """
    if fill is None:
        return np.zeros(values.shape, bool)
    fill = values.dtype.type(fill)
    found = (values == fill) | (values == fill.real * (1 + 1j))
    if fill != 0 or min(values.shape[-2:]) < _RUN:
        return found
    in_run = np.zeros_like(found)
    for lines, marks in ((found, in_run), (found.swapaxes(-1, -2), in_run.swapaxes(-1, -2))):
        starts = np.lib.stride_tricks.sliding_window_view(lines, _RUN, -1).all(-1)
        for shift in range(_RUN):
            marks[..., shift : shift + starts.shape[-1]] |= starts
    return in_run


def without_undeclared_fill(image: ImageFile) -> ImageFile:
    """If a patch at the border has one value that is not zero, and the middle has not, that value is missing."""
    if min(image.shape[-2:]) < 4 * _PATCH:
        return image
    starts = [(0, (count - _PATCH) // 2, count - _PATCH) for count in image.shape[-2:]]
    patches = [
        np.asarray(image.pixels(slice(top, top + _PATCH), slice(left, left + _PATCH))) for top, left in product(*starts)
    ]
    constants = [each.flat[0] for each in patches if (each == each.flat[0]).all()]
    varied = [np.abs(each).max() for each in patches if not (each == each.flat[0]).all() and np.isfinite(each).all()]
    # A simulated scene may have a constant background, but not one that outshines it.
    fill = next((each for each in constants if varied and abs(each) > min(varied)), None)
    if fill is None:
        return image

    def pixels(rows: slice, columns: slice) -> np.ndarray:
        values = np.asarray(image.pixels(rows, columns))
        return np.where(values == fill, values.dtype.type(np.nan), values)

    note = f"the value {fill:g} fills part of the border, and is taken as missing"
    return replace(image, pixels=pixels, header=noted(image.header, note))
