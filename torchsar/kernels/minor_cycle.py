"""Coordinate descent on an ℓp penalty, with a patch of the point response in place of `AᴴA`.

Images are (channels, rows, columns), and the penalty is on the RMS over the channels. It runs on the host, one pixel
after another: for p < 1, another order finds another minimum.
"""

from importlib import import_module
from itertools import pairwise, product
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsar.kernels.choice import SMALLEST, array, compiled
from torchsar.kernels.threads import in_parts, threads_for
from torchsar.linalg import squared_magnitude

BAND = 32
"""Rows that are swept together. No patch may be higher."""
_LANES, _ROUNDS = 8, 2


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


def _loops_for(*tensors: Tensor) -> ModuleType | None:
    """The compiled loops, for an image of any size: here Python is ten times slower."""
    return compiled("minor_cycle", SMALLEST, *tensors, any_precision=True)


def find_places(image: Tensor, slope: Tensor, least: float) -> Tensor:
    """(count, 2): the pixels that are not zero, or where the RMS of `slope` is above `least`."""
    if loops := _loops_for(image, slope):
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
    seen, loops = image.new_zeros(len(places), channels), _loops_for(image, patch)
    arguments = image.numpy(), residual.numpy(), array(patch), across, array(places), seen.numpy(), *descent
    sweep = (loops or import_module("torchsar.kernels.plain_descent")).descend  # which is slow to import

    # Every second band of rows at once: they share no pixel of the residual, and each stays in a core's cache.
    starts = np.searchsorted(array(places)[:, 0], np.arange(0, rows + BAND, BAND)).tolist()
    bands, parts = list(pairwise(starts)), threads_for(len(places), 500) if loops else 1
    for _, first in product(range(_ROUNDS), (0, 1)):
        waiting = iter([band for band in bands[first::2] if band[0] < band[1]])
        in_parts(lambda _, __, waiting: [sweep(*band, *arguments) for band in waiting], parts, waiting)
    return image
