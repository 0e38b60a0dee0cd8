"""Coordinate descent on an ℓp penalty, with a patch of the point response in place of `AᴴA`.

Images are (channels, rows, columns), and the penalty is on the RMS over the channels.
"""

from itertools import pairwise, product
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsar.kernels.choice import SMALLEST, array, compiled
from torchsar.kernels.threads import in_parts, threads_for
from torchsar.linalg import squared_magnitude

BAND = 32
"""Rows that are swept together. No patch may be higher."""
_LANES, _NEWTON_STEPS, _ROUNDS = 8, 8, 2


class Descent(NamedTuple):
    """The penalty `weight · |x|ᵖ`, and how to descend on it."""

    weight: float
    p: float
    threshold: float
    """Below this a pixel is best at zero."""
    entry: float
    """And above this one that is zero may leave it."""
    precision: float
    """A pixel rests until its neighbours have moved its goal by this much."""
    relaxation: float
    most_moves: int
    """No new sweep of a band begins after this many."""


def threshold_of(weight: float, p: float) -> float:
    """The `s` up to which `½ (x − s)² + weight · |x|ᵖ` is least at zero.

    >>> threshold_of(1.0, 0.5)
    1.5
    """
    return weight if p == 1 else (2 - p) / (2 - 2 * p) * (2 * weight * (1 - p)) ** (1 / (2 - p))


def loops_for(*tensors: Tensor) -> ModuleType | None:
    """The compiled loops, for an image of any size: here torch is a hundred times slower."""
    return compiled("minor_cycle", SMALLEST, *tensors, any_precision=True)


def find_places(image: Tensor, slope: Tensor, least: float) -> Tensor:
    """(count, 2): the pixels that are not zero, or where the RMS of `slope` is above `least`."""
    if loops := loops_for(image, slope):
        places = np.empty((image[0].numel(), 2), np.int64)
        values, slopes = (array(torch.view_as_real(each.resolve_conj()).flatten(-2)) for each in (image, slope))
        count = loops.find_places(values, slopes, least, places, np.empty_like(slopes[0, 0]))
        return torch.from_numpy(places[:count].copy())
    return ((squared_magnitude(slope).mean(0) > least**2) | (image != 0).any(0)).nonzero().contiguous()


def descend(image: Tensor, values: Tensor, patch: Tensor, places: Tensor, descent: Descent) -> Tensor:
    """`image` after sweeps over `places`, where the residual has `values`. `patch` is 1 in its middle pixel."""
    image = image.clone(memory_format=torch.contiguous_format)
    down, across = (n // 2 for n in patch.shape[-2:])
    patch, (channels, rows, columns) = pad(patch, (0, -patch.shape[-1] % _LANES)), image.shape
    residual = image.new_zeros(channels, rows + 2 * down, columns + patch.shape[-1])
    residual[:, places[:, 0] + down, places[:, 1] + across] = values
    seen = image.new_zeros(len(places), channels)
    arguments: tuple[Any, ...]
    if loops := loops_for(image, patch):
        sweep = loops.descend
        arguments = (image.numpy(), residual.numpy(), array(patch), across, array(places), seen.numpy(), *descent)
    else:
        sweep, arguments = _descend, (image, residual, patch, across, places, seen, descent)

    # Every second band of rows at once: they share no pixel of the residual, and each stays in a core's cache.
    starts = np.searchsorted(array(places)[:, 0], np.arange(0, rows + BAND, BAND)).tolist()
    bands, parts = list(pairwise(starts)), threads_for(len(places), 500) if loops else 1
    for _, first in product(range(_ROUNDS), (0, 1)):
        waiting = iter([band for band in bands[first::2] if band[0] < band[1]])
        in_parts(lambda _, __, waiting: [sweep(*band, *arguments) for band in waiting], parts, waiting)
    return image


def _descend(
    first: int,
    end: int,
    image: Tensor,
    residual: Tensor,
    patch: Tensor,
    across: int,
    places: Tensor,
    seen: Tensor,
    descent: Descent,
) -> None:
    (height, width), moves, before = patch.shape[-2:], 0, -1
    while before < moves < descent.most_moves:
        before = moves
        for (row, column), known in zip(places[first:end].tolist(), seen[first:end], strict=True):
            pixel, around = image[:, row, column], residual[:, row : row + height, column : column + width]
            free, is_zero = pixel + around[:, height // 2, across], not pixel.any()
            size = _rms(free)
            if size <= descent.entry if is_zero else _rms(free - known) < descent.precision:
                continue
            kept, moves = _shrunk(size, descent) / size if size > descent.threshold else 0.0, moves + 1
            overshoot = (free * kept - pixel) * (0.0 if is_zero or not kept else descent.relaxation - 1)
            around -= patch * (free * kept + overshoot - pixel)[:, None, None]
            pixel.copy_(free * kept + overshoot)
            known.copy_(free + overshoot)


def _rms(values: Tensor) -> float:
    return float(squared_magnitude(values).mean()) ** 0.5


def _shrunk(size: float, descent: Descent) -> float:
    root, p = size, descent.p
    for _ in range(_NEWTON_STEPS):
        pull = descent.weight * p * root ** (p - 1)
        step = (root + pull - size) / (1 - (1 - p) * pull / root)
        root -= step
        if step * step < descent.precision * root:
            break
    return root
