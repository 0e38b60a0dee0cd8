"""Passes over the edges of a stencil graph. Complex images are two flat planes, with room for the longest shift."""

import math
from typing import Any

import numpy as np

from torchsar.kernels.compiled.jit import kernel, share

_BLOCK = 4500  # pixels: few enough to stay in a core's cache for all their edges, and enough to be prefetched


@kernel
def clip(
    part: int,
    parts: int,
    planes: np.ndarray,
    shifts: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
    multipliers: np.ndarray,
    bound: float,
) -> tuple[float, float]:
    """Adds each difference to its multiplier, and clips that to `bound`. `sums` gains their flow, by part.

    Returns `Σ weights · |difference|` and `Σ weights · |change of the multiplier|²`.
    """
    length, limit, fusion, jump = weights.shape[1], np.float32(bound), 0.0, 0.0
    blocks = parts * -(-length // (parts * _BLOCK))
    for block in share(blocks, part, parts):
        first, end = length * block // blocks, length * (block + 1) // blocks
        for edge in range(len(shifts)):
            far, weight = first + shifts[edge], weights[edge, first:end]
            if len(planes) == 1:
                lengths, squares = _clip_real(
                    planes[0, first:], planes[0, far:], weight, multipliers[0, edge, first:], limit
                )
            else:
                lengths, squares = _clip_complex(planes, first, far, weight, multipliers, edge, limit)
            fusion, jump = fusion + float(lengths), jump + float(squares)
            for plane in range(len(planes)):
                flows = multipliers[plane, edge, first:]
                _add(sums[part, plane, first:], weight, flows, np.float32(1))
                _add(sums[part, plane, far:], weight, flows, np.float32(-1))
    return fusion, jump


@kernel
def _clip_real(near: np.ndarray, far: np.ndarray, weight: np.ndarray, own: np.ndarray, limit: Any) -> tuple[Any, Any]:
    lengths = squares = np.float32(0)
    for at in range(len(weight)):
        difference, old = near[at] - far[at], own[at]
        own[at] = new = min(max(old + difference, -limit), limit)
        lengths += weight[at] * abs(difference)
        squares += weight[at] * (new - old) * (new - old)
    return lengths, squares


@kernel
def _clip_complex(
    planes: np.ndarray, first: int, far: int, weight: np.ndarray, multipliers: np.ndarray, edge: int, limit: Any
) -> tuple[Any, Any]:
    real, imaginary = planes[0, first:], planes[1, first:]
    far_real, far_imaginary = planes[0, far:], planes[1, far:]
    own_real, own_imaginary = multipliers[0, edge, first:], multipliers[1, edge, first:]
    lengths = squares = np.float32(0)
    for at in range(len(weight)):
        x, y = real[at] - far_real[at], imaginary[at] - far_imaginary[at]
        lengths += weight[at] * math.sqrt(x * x + y * y)
        u, v = own_real[at], own_imaginary[at]
        x, y = x + u, y + v
        size = math.sqrt(x * x + y * y)
        kept = limit / size if size > limit else np.float32(1)
        own_real[at], own_imaginary[at] = x * kept, y * kept
        squares += weight[at] * ((x * kept - u) ** 2 + (y * kept - v) ** 2)
    return lengths, squares


@kernel
def laplacian(
    part: int,
    parts: int,
    planes: np.ndarray,
    shifts: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """`sums` gains the adjoint of the weighted differences. `scratch` has a row of weights' length for each part."""
    length, differences = weights.shape[1], scratch[part]
    blocks = parts * -(-length // (parts * _BLOCK))
    for block in share(blocks, part, parts):
        first, end = length * block // blocks, length * (block + 1) // blocks
        for edge in range(len(shifts)):
            far, weight = first + shifts[edge], weights[edge, first:end]
            for plane in range(len(planes)):
                near_ends, far_ends = planes[plane, first:], planes[plane, far:]
                for at in range(len(weight)):
                    differences[at] = near_ends[at] - far_ends[at]
                _add(sums[part, plane, first:], weight, differences, np.float32(1))
                _add(sums[part, plane, far:], weight, differences, np.float32(-1))


@kernel
def _add(sums: np.ndarray, weights: np.ndarray, values: np.ndarray, sign: float) -> None:
    for at in range(len(weights)):
        sums[at] += sign * weights[at] * values[at]
