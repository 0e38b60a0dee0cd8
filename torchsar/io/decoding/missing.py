"""Pixels that hold a fill value and no measurement."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import islice, product

import numpy as np
from numpy.typing import ArrayLike

from torchsar.data.detection import in_units
from torchsar.data.header import noted
from torchsar.data.image_file import ImageFile

_PATCH = 4  # pixels on each side; speckle is never equal on so many
_RUN = 3
_UNDECLARED_RUN = 16  # where a third of the pixels are zero by chance, one in 10⁷ starts such a run
_PROBES = (4, 2, 6, 0, 8)  # eighths of each axis


def is_fill(values: np.ndarray, fill: complex | None) -> np.ndarray:
    """Where complex pixels hold `fill`, which writers put in the real part alone or in both.

    A dark integer pixel is now and then zero by chance, so zeros count only in runs.
    """
    if fill is None:
        return np.zeros(values.shape, bool)
    fill = values.dtype.type(fill)
    found = (values == fill) | (values == fill.real * (1 + 1j))
    return found if fill != 0 or min(values.shape[-2:]) < _RUN else _in_runs(found, _RUN)


def without_zero_fill(image: ImageFile) -> ImageFile:
    """Lost lines and empty borders are missing: long runs of zeros, unless the image is mostly zeros."""
    if min(image.shape[-2:]) < _UNDECLARED_RUN:
        return image

    @cache
    def has_clutter() -> bool:
        starts = [dict.fromkeys((count - _UNDECLARED_RUN) * at // 8 for at in _PROBES) for count in image.shape[-2:]]
        patches = (image.pixels(*(slice(at, at + _UNDECLARED_RUN) for at in corner)) for corner in product(*starts))
        needed = max(2, math.prod(map(len, starts)) // 4)
        return len(list(islice(filter(_is_clutter, patches), needed))) == needed

    def pixels(*window: slice) -> np.ndarray:
        # With a margin, so that no window cuts a run short.
        wider = [
            slice(max(part.start - _UNDECLARED_RUN, 0), min(part.stop + _UNDECLARED_RUN, count))
            for part, count in zip(window, image.shape[-2:], strict=True)
        ]
        values = np.asarray(image.pixels(*wider))
        if (zeros := values == 0).any() and (fill := _in_runs(zeros, _UNDECLARED_RUN)).any() and has_clutter():
            _add_ragged_borders(fill, zeros, wider, image.shape[-2:])
            values = np.where(fill, values.dtype.type(np.nan), values)
        rows, columns = (slice(p.start - w.start, p.stop - w.start) for p, w in zip(window, wider, strict=True))
        return values[..., rows, columns]

    return replace(image, pixels=pixels)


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

    detection = image.header.detection
    in_file = in_units(fill, detection.units) if detection else fill
    note = f"the value {in_file:g} fills part of the border, and is taken as missing"
    return replace(image, pixels=pixels, header=noted(image.header, note))


def _add_ragged_borders(fill: np.ndarray, zeros: np.ndarray, window: Sequence[slice], shape: Sequence[int]) -> None:
    """Mark the zeros that lead inwards from fill at the image's edge, however few they are."""
    at_edge = fill.copy()
    for axis, part, count in zip((-2, -1), window, shape, strict=True):
        for step in [1] * (part.start == 0) + [-1] * (part.stop == count):
            marks, edge, inwards = (
                np.moveaxis(each, axis, 0)[::step][:_UNDECLARED_RUN] for each in (fill, at_edge, zeros)
            )
            marks |= edge[:1] & np.logical_and.accumulate(inwards)


def _is_clutter(patch: ArrayLike) -> bool:
    """Whether, in any channel, most pixels are about as bright as the mean, as they are not around a lone point."""
    sizes = np.nan_to_num(np.abs(np.asarray(patch)))
    return bool((np.median(sizes, (-2, -1)) > 0.6 * sizes.mean((-2, -1))).any())


def _in_runs(found: np.ndarray, length: int) -> np.ndarray:
    """Those of the true entries that are among `length` in a row or in a column."""
    in_run = np.zeros_like(found)
    for lines, marks in ((found, in_run), (found.swapaxes(-1, -2), in_run.swapaxes(-1, -2))):
        count = lines.shape[-1] - length + 1
        starts = lines[..., :count].copy("K")
        for shift in range(1, length):
            starts &= lines[..., shift : shift + count]
        for shift in range(length if starts.any() else 0):
            marks[..., shift : shift + count] |= starts
    return in_run
