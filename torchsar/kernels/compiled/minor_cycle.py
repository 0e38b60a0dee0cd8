"""Coordinate descent on an ℓp penalty, with a patch of the point response in place of `AᴴA`."""

import math

import numpy as np

from torchsar.kernels.compiled.jit import helper, kernel
from torchsar.kernels.compiled.lanes import LANES, load, store

_NEWTON_STEPS = 8


@kernel
def find_places(image: np.ndarray, slope: np.ndarray, least: float, places: np.ndarray, squares: np.ndarray) -> int:
    """Fills `places` (pixels, 2), and returns their number. Images are viewed as reals; `squares` is for a row."""
    (channels, rows, reals), count = image.shape, 0
    for row in range(rows):
        for at in range(reals):
            squares[at] = 0
        for channel in range(channels):
            values, slopes = image[channel, row], slope[channel, row]
            for at in range(reals):
                squares[at] += slopes[at] * slopes[at] + (np.float32(np.inf) if values[at] else np.float32(0))
        for column in range(reals // 2):
            if squares[2 * column] + squares[2 * column + 1] > channels * least**2:
                places[count, 0], places[count, 1], count = row, column, count + 1
    return count


@kernel
def descend(
    first: int,
    end: int,
    image: np.ndarray,
    residual: np.ndarray,
    patch: np.ndarray,
    reach: int,
    places: np.ndarray,
    seen: np.ndarray,
    weight: float,
    p: float,
    threshold: float,
    entry: float,
    precision: float,
    relaxation: float,
    most_moves: int,
) -> None:
    """Over `places[first:end]`. `residual` has margins for `patch`, whose rows fill whole lanes."""
    (channels, height, width), moves, before = patch.shape, 0, -1
    while before < moves < most_moves:
        before = moves
        for index in range(first, end):
            row, column = places[index, 0], places[index, 1]
            power, news, is_zero = 0.0, 0.0, True
            for channel in range(channels):
                free = image[channel, row, column] + residual[channel, row + height // 2, column + reach]
                power += _power(free)
                news += _power(free - seen[index, channel])
                is_zero &= image[channel, row, column] == 0
            if power <= channels * entry**2 if is_zero else news < channels * precision**2:
                continue
            size = math.sqrt(power / channels)
            kept, moves = _shrunk(size, weight, p, precision) / size if size > threshold else 0.0, moves + 1
            for channel in range(channels):
                old = image[channel, row, column]
                free = old + residual[channel, row + height // 2, column + reach]
                overshoot = (free * kept - old) * (0.0 if is_zero or not kept else relaxation - 1)
                image[channel, row, column], seen[index, channel] = free * kept + overshoot, free + overshoot
                move = image[channel, row, column] - old
                for lag in range(height):
                    at = (channel * residual.shape[1] + row + lag) * residual.shape[2] + column
                    own = (channel * height + lag) * width
                    for step in range(0, width, LANES):
                        store(residual, at + step, load(residual, at + step) - load(patch, own + step) * move)


@helper
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@helper
def _shrunk(size: float, weight: float, p: float, precision: float) -> float:
    """The larger root of `t + weight · p · t^(p − 1) = size`, which Newton's method approaches from above."""
    if p == 1:
        return size - weight
    root = size
    for _ in range(_NEWTON_STEPS):
        pull = weight * p * root ** (p - 1)
        step = (root + pull - size) / (1 - (1 - p) * pull / root)
        root -= step
        if step * step < precision * root:
            break
    return root
