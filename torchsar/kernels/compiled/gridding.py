"""Interpolation between a periodic raster and scattered points, with eight neighbours along each row."""

from typing import Any

import numpy as np

from torchsar.kernels.compiled.jit import helper, kernel, share
from torchsar.kernels.compiled.lanes import LANES, by_real_parts, load, store, total, zeros_for


@kernel
def gather(
    part: int,
    parts: int,
    raster: np.ndarray,
    first: np.ndarray,
    fractions: np.ndarray,
    table: np.ndarray,
    width: int,
    values: np.ndarray,
    buffers: np.ndarray,
) -> None:
    """`first` (2, points) is each point's first neighbour, and `fractions` where in `table` its weights lie."""
    (rows, columns), down = raster.shape, buffers[part]
    for index in share(len(values), part, parts):
        point = np.uint64(index)
        store(down, 0, _weights(table, fractions[0, point]))
        top, left, sums = first[0, point], first[1, point], zeros_for(raster)
        if top + LANES <= rows and left + LANES <= columns:
            for lag in range(LANES):
                sums = sums + load(raster, (top + lag) * columns + left) * down[lag].real
        else:
            for lag in range(width):
                row = top + lag - rows * (top + lag >= rows)
                for step in range(LANES):
                    down[LANES + step] = raster[row, left + step - columns * (left + step >= columns)]
                sums = sums + load(down, LANES) * down[lag].real
        values[point] = total(by_real_parts(sums, _weights(table, fractions[1, point])))


@kernel
def scatter(
    part: int,
    parts: int,
    raster: np.ndarray,
    first: np.ndarray,
    fractions: np.ndarray,
    table: np.ndarray,
    width: int,
    values: np.ndarray,
    buffers: np.ndarray,
    bounds: np.ndarray,
) -> None:
    """The adjoint. Each part fills the rows between two `bounds`, so no two write to one place."""
    (rows, columns), down, low, high = raster.shape, buffers[part], bounds[part], bounds[part + 1]
    for row in range(low, high):
        for column in range(columns):
            raster[row, np.uint64(column)] = 0
    for point in range(len(values)):
        top, left = first[0, point], first[1, point]
        if values[point] == 0 or top + width <= low or (top >= high and top + width - rows <= low):
            continue
        store(down, 0, _weights(table, fractions[0, point]))
        spread = _weights(table, fractions[1, point]) * values[point]
        if low <= top <= high - LANES and left + LANES <= columns:
            for lag in range(LANES):
                at = (top + lag) * columns + left
                store(raster, at, load(raster, at) + spread * down[lag].real)
            continue
        for lag in range(width):
            row = top + lag - rows * (top + lag >= rows)
            if low <= row < high:
                store(down, LANES, spread * down[lag].real)
                for step in range(LANES):
                    raster[row, left + step - columns * (left + step >= columns)] += down[LANES + step]


@helper
def _weights(table: np.ndarray, place: float) -> Any:
    below = int(place)
    lower = load(table, below * LANES)
    return lower + (load(table, (below + 1) * LANES) - lower) * (place - np.float32(below))
