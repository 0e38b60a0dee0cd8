"""The twin of the compiled minor cycle, in Python and BLAS. It makes the same moves in the same order."""

import math
import operator
from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch

from torchsar.kernels.minor_cycle import Descent

_NEWTON_STEPS = 8


def descend(
    first: int,
    end: int,
    image: np.ndarray,
    residual: np.ndarray,
    patch: np.ndarray,
    across: int,
    places: np.ndarray,
    seen: np.ndarray,
    *settings: Any,
) -> None:
    """`settings` are those of a `Descent`. The band's columns are laid end to end, so a move is one BLAS call."""
    descent = Descent(*settings)
    (rows, columns), height = places[first:end].T, patch.shape[1]
    band = residual[:, rows[0] : rows[-1] + height]
    strip, stride = torch.from_numpy(band).mT.clone(memory_format=torch.contiguous_format).numpy(), band.shape[1]
    response = np.zeros((len(patch), 2 * across + 1, stride), patch.dtype)
    response[..., :height] = patch[..., : 2 * across + 1].transpose(0, 2, 1)
    flat, response = strip.reshape(len(strip), -1), response.reshape(len(strip), -1)[:, : 2 * across * stride + height]
    axpy = scipy.linalg.get_blas_funcs("axpy", [flat])
    adders = [partial(axpy, own, target, len(own)) for own, target in zip(response, flat, strict=True)]
    corners, middles = columns * stride + rows - rows[0], flat[:, across * stride + height // 2 :].T
    pixels, known = image[:, rows, columns].T, seen[first:end]
    is_zero = np.count_nonzero(pixels, 1) == 0
    # A pixel rests while its residual plus its offset is below its limit.
    limits = np.where(is_zero, math.nextafter(descent.entry, math.inf), descent.precision).tolist()
    offsets = np.where(is_zero[:, None], pixels, pixels - known)
    if len(adders) == 1:  # Python's own numbers are five times as fast as small arrays
        channels = _Channels(middles[:, 0].item, abs, adders[0])
        values, own = pixels[:, 0].tolist(), offsets[:, 0].tolist()
    else:
        channels = _Channels(middles.__getitem__, _rms, partial(_add_to_each, adders))
        values, own = list(pixels), list(offsets)
    if goals := _sweep(values, own, limits, corners.tolist(), channels, descent):
        moved = np.fromiter(goals, np.int64)
        image[:, rows[moved], columns[moved]] = np.array([values[index] for index in goals]).T
        known[moved] = np.array(list(goals.values())).reshape(len(moved), -1)
        torch.from_numpy(band).copy_(torch.from_numpy(strip).mT)


class _Channels(NamedTuple):
    """How to treat a pixel, which is a number or an array of its channels, and is found by its patch's corner."""

    residual_at: Callable[[int], Any]
    size_of: Callable[[Any], float]
    add_response: Callable[[Any, int, int, int], object]
    """Takes a multiple, and as BLAS does an offset of 0, a stride of 1, and the corner."""


def _sweep(
    values: list[Any],
    offsets: list[Any],
    limits: list[float],
    corners: list[int],
    channels: _Channels,
    descent: Descent,
) -> dict[int, Any]:
    """Updates `values`, and gives for each pixel that moves the goal that it last saw."""
    weight, p, threshold, entry, precision, relaxation, most_moves = descent
    residual_at, size_of, add_response = channels
    shrunk, entry, overshooting = _shrinkage(weight, p, precision), math.nextafter(entry, math.inf), relaxation - 1
    goals, moves, before = {}, 0, -1
    while before < moves < most_moves:
        # These maps are lazy, so each test sees the moves before it, and the many pixels at rest cost no bytecode.
        before, sizes = moves, map(size_of, map(operator.add, map(residual_at, corners), offsets))
        for index in compress(range(len(corners)), map(operator.ge, sizes, limits)):
            old, corner = values[index], corners[index]
            free = old + residual_at(corner)
            size, moves = size_of(free), moves + 1
            if size > threshold:
                new = free * (shrunk(size) / size)
                offsets[index], limits[index] = new - free, precision
                if size_of(old):
                    overshoot = (new - old) * overshooting
                    new, free = new + overshoot, free + overshoot
            else:
                new = offsets[index] = 0 * free
                limits[index] = entry
            values[index], goals[index] = new, free
            add_response(old - new, 0, 1, corner)
    return goals


def _add_to_each(adders: list[Any], multiples: np.ndarray, *where: int) -> None:
    for add, multiple in zip(adders, multiples.tolist(), strict=True):
        add(multiple, *where)


def _rms(values: np.ndarray) -> float:
    return float(np.vdot(values, values).real / len(values)) ** 0.5


def _shrinkage(weight: float, p: float, precision: float) -> Callable[[float], float]:
    """From a size to the larger root of `t + weight · p · t^(p − 1) = size`, by Newton's method."""
    strength, exponent, steps = weight * p, p - 1, range(_NEWTON_STEPS)

    def shrunk(size: float) -> float:
        root = size
        for _ in steps:
            pull = strength * root**exponent
            step = (root + pull - size) / (1.0 + exponent * pull / root)
            root -= step
            if step * step < precision * root:
                break
        return root

    return shrunk if exponent else lambda size: size - weight
