"""FFTs down eight columns at once, with the padding, gains, cropping and transposing done while they are in cache."""

import math

import numpy as np

from torchsar.kernels.compiled.jit import helper, kernel, share
from torchsar.kernels.compiled.lanes import LANES, load, store, times_j, transpose, weighted, zeros_for

_CACHED = 3000  # entries; a part this small takes all its stages while it is in the first cache
_SINE_THIRD = math.sin(2 * math.pi / 3)
_COSINE_FIFTH, _SINE_FIFTH = math.cos(2 * math.pi / 5), math.sin(2 * math.pi / 5)
_COSINE_TWO_FIFTHS, _SINE_TWO_FIFTHS = math.cos(4 * math.pi / 5), math.sin(4 * math.pi / 5)


@kernel
def down_columns(
    part: int,
    parts: int,
    source: np.ndarray,
    columns: int,
    target: np.ndarray,
    is_transposed: bool,
    radices: np.ndarray,
    twiddles: np.ndarray,
    inputs: np.ndarray,
    outputs: np.ndarray,
    bins: np.ndarray,
    gains: np.ndarray,
    buffers: np.ndarray,
) -> None:
    """Row `i` of each `source` goes to `inputs[i]` in a buffer, and row `i` of its `target` comes from `outputs[i]`.

    A transform leaves frequency `k` at `bins[k]`. With `gains` (items, blocks of columns, k, 8), a second one follows.
    """
    length, blocks = len(twiddles), -(-columns // LANES)
    first, second = buffers[part, 0], buffers[part, 1]
    for task in share(len(source) * blocks, part, parts):
        item, block = divmod(task, blocks)
        left = min(block * LANES, columns - LANES)  # the last block overlaps the one before
        if len(inputs) < length:
            for row in range(length):
                store(first, row * LANES, zeros_for(first))
        for row in range(len(inputs)):
            store(first, inputs[row], load(source, (item * source.shape[1] + row) * source.shape[2] + left))
        _transform(first, radices, twiddles)
        result = first
        if len(gains):
            start = (item % len(gains) * blocks + block) * length * LANES
            for row in range(length):
                store(second, row * LANES, weighted(load(first, bins[row]), gains, start + row * LANES))
            _transform(second, radices, twiddles)
            result = second

        start, stride = item * target.shape[1] * target.shape[2], target.shape[2]
        if is_transposed:
            for row in range(0, len(outputs), LANES):
                top = min(row, len(outputs) - LANES)
                transpose(result, outputs, top, target, start + left * stride + top, stride)
        else:
            for row in range(len(outputs)):
                store(target, start + row * stride + left, load(result, outputs[row]))


@kernel
def _transform(values: np.ndarray, radices: np.ndarray, twiddles: np.ndarray) -> None:
    """Cooley and Tukey's, by decimation in frequency and in place."""
    span, done = len(values), 0
    while span > _CACHED:
        _stage(values, 0, len(values), span, radices[done], twiddles)
        span, done = span // radices[done], done + 1
    for start in range(0, len(values), span):
        inner = span
        for radix in radices[done:]:
            _stage(values, start, start + span, inner, radix, twiddles)
            inner //= radix


@kernel
def _stage(values: np.ndarray, start: int, end: int, span: int, radix: int, twiddles: np.ndarray) -> None:
    """One flat loop over the butterflies: nested ones would be too short to repay their set-up."""
    gap, stride, at, turn = span // radix, len(values) // span, start, 0
    if radix == 4 and gap == LANES:
        for at in range(start, end, 4 * LANES):
            _four(values, at, LANES, 1.0, 1.0, 1.0)
        return
    last = stride * (gap // LANES)
    while at < end:
        once = np.uint64(turn)
        if radix == 4:
            _four(values, at, gap, twiddles[once], twiddles[once + once], twiddles[once + once + once])
        elif radix == 2:
            a, b = load(values, at), load(values, at + gap)
            store(values, at, a + b)
            store(values, at + gap, (a - b) * twiddles[once])
        elif radix == 3:
            _three(values, at, gap, twiddles[once], twiddles[once + once])
        else:
            _five(values, at, gap, twiddles, turn)
        at, turn = at + LANES, turn + stride
        if turn == last:
            at, turn = at + span - gap, 0


@helper
def _three(values: np.ndarray, at: int, gap: int, once: complex, twice: complex) -> None:
    a, b, c = load(values, at), load(values, at + gap), load(values, at + 2 * gap)
    even, odd = a - (b + c) * 0.5, times_j(b - c) * _SINE_THIRD
    store(values, at, a + b + c)
    store(values, at + gap, (even - odd) * once)
    store(values, at + 2 * gap, (even + odd) * twice)


@helper
def _four(values: np.ndarray, at: int, gap: int, once: complex, twice: complex, thrice: complex) -> None:
    a, b, c, d = load(values, at), load(values, at + gap), load(values, at + 2 * gap), load(values, at + 3 * gap)
    odd = times_j(b - d)
    store(values, at, (a + c) + (b + d))
    store(values, at + gap, ((a - c) - odd) * once)
    store(values, at + 2 * gap, ((a + c) - (b + d)) * twice)
    store(values, at + 3 * gap, ((a - c) + odd) * thrice)


@helper
def _five(values: np.ndarray, at: int, gap: int, twiddles: np.ndarray, turn: int) -> None:
    a, b, c = load(values, at), load(values, at + gap), load(values, at + 2 * gap)
    d, e = load(values, at + 3 * gap), load(values, at + 4 * gap)
    near = a + (b + e) * _COSINE_FIFTH + (c + d) * _COSINE_TWO_FIFTHS
    far = a + (b + e) * _COSINE_TWO_FIFTHS + (c + d) * _COSINE_FIFTH
    near_odd = times_j((b - e) * _SINE_FIFTH + (c - d) * _SINE_TWO_FIFTHS)
    far_odd = times_j((b - e) * _SINE_TWO_FIFTHS - (c - d) * _SINE_FIFTH)
    store(values, at, a + (b + e) + (c + d))
    store(values, at + gap, (near - near_odd) * twiddles[turn])
    store(values, at + 2 * gap, (far - far_odd) * twiddles[2 * turn])
    store(values, at + 3 * gap, (far + far_odd) * twiddles[3 * turn])
    store(values, at + 4 * gap, (near + near_odd) * twiddles[4 * turn])
