"""Which axes of a bare array are the image's, and which hold channels, or I and Q."""

from typing import NamedTuple

import numpy as np

from torchsar.core.errors import InputError
from torchsar.io.decoding.named_arrays import StoredArray, is_complex
from torchsar.io.decoding.pixels import as_complex, with_unit_peak

MOST_CHANNELS_LAST = 16
"""An axis that is no longer, and is the shortest, holds channels wherever it is."""
_PROBED = 48  # values along each axis
_LEAST_CORRELATION = 0.1  # of neighbours along an image's axis, unless its band fills it


class ArrayAxes(NamedTuple):
    """`bands` are all the other axes, with that of I and Q last."""

    rows: int
    columns: int
    bands: tuple[int, ...]
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def axes_of(array: StoredArray, channel_axis: int | None, prefers_last: bool, is_detected: bool = False) -> ArrayAxes:
    """Channels come first unless the shape or the values say otherwise. MATLAB's users `prefers_last`."""
    shape, has_parts = array.shape, not (is_complex(array) or is_detected)
    long = [axis for axis, count in enumerate(shape) if count > 1]
    if channel_axis is not None and not (len(shape) > 2 and -len(shape) <= channel_axis < len(shape)):
        raise InputError(f"input.channel_axis={channel_axis}, but the array has the shape {shape}")
    if len(long) <= 2 and channel_axis is None:
        rows, columns = long if len(long) == 2 else (len(shape) - 2, len(shape) - 1)
        return ArrayAxes(rows, columns, tuple(axis for axis in range(len(shape)) if axis not in (rows, columns)))
    given = [] if channel_axis is None else [channel_axis % len(shape)]
    free = (
        [axis for axis in long if axis not in given]
        if len(long) > 2
        else [a for a in range(len(shape)) if a not in given]
    )
    pairs = [axis for axis in free if has_parts and len(free) > 2 and shape[axis] == 2]
    parts, doubts = pairs[-1:], []
    if len(pairs) > 1 and len(free) > 3:
        doubts.append(f"axis {pairs[-1]} is taken as I and Q, though axis {pairs[0]} would fit; set input.channel_axis")
    free = [axis for axis in free if axis not in parts]
    if len(free) == 3:
        channels, is_clear = _channel_axis(array, free, prefers_last)
        free.remove(channels)
        if not is_clear:
            doubts.append(
                f"axis {channels} of the shape {shape} is taken as channels; if it is not, set input.channel_axis"
            )
    elif len(free) > 3:
        ends = free[-2:]
        free = (
            ends
            if min(shape[axis] for axis in ends) > MOST_CHANNELS_LAST
            else sorted(sorted(free, key=shape.__getitem__)[-2:])
        )
    others = [axis for axis in range(len(shape)) if axis not in free + parts]
    moved = [axis for axis in others if axis > free[0] and shape[axis] > 1 and axis not in given]
    notes = [f"axis {axis} of the shape {shape} is taken as channels" for axis in moved if not doubts]
    return ArrayAxes(free[0], free[1], (*others, *parts), tuple(notes), tuple(doubts))


def _channel_axis(array: StoredArray, axes: list[int], prefers_last: bool) -> tuple[int, bool]:
    """One of three, and whether that is clear."""
    counts = {axis: array.shape[axis] for axis in axes}
    usual = axes[-1] if prefers_last and counts[axes[-1]] < counts[axes[0]] else axes[0]
    shortest, second = sorted(axes, key=counts.__getitem__)[:2]
    if shortest == usual or counts[shortest] == counts[second]:
        return usual, True
    if counts[shortest] <= MOST_CHANNELS_LAST:
        return shortest, True
    values = array.read(tuple(slice(max(0, (n - _PROBED) // 2), (n + _PROBED) // 2) for n in array.shape))
    values = with_unit_peak(as_complex(values) if is_complex(array) else values)
    along_usual, along_shortest = (_correlation(values, axis) for axis in (usual, shortest))
    if max(along_usual, along_shortest) < max(_LEAST_CORRELATION, 2 * min(along_usual, along_shortest)):
        return usual, False
    return (usual if along_usual < along_shortest else shortest), True


def _correlation(values: np.ndarray, axis: int) -> float:
    lines = np.moveaxis(values, axis, 0)
    return abs(np.vdot(lines[1:], lines[:-1])) / (np.vdot(lines, lines).real or 1)
