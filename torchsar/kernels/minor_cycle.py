"""Coordinate descent on an ℓp penalty, with a patch of the point response in place of `AᴴA`.

Images are (channels, rows, columns), and the penalty is on the RMS over the channels.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsar.kernels.choice import SMALLEST, array, compiled
from torchsar.linalg import squared_magnitude

_LANES, _NEWTON_STEPS = 8, 8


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
    """No new sweep begins after this many."""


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
        return torch.from_numpy(places[: loops.find_places(array(image), array(slope), least, places)].copy())
    return ((squared_magnitude(slope).mean(0) > least**2) | (image != 0).any(0)).nonzero().contiguous()


def descend(image: Tensor, values: Tensor, patch: Tensor, places: Tensor, descent: Descent) -> Tensor:
    """`image` after sweeps over `places`, where the residual has `values`. `patch` is 1 in its middle pixel."""
    image, (down, across) = image.clone(memory_format=torch.contiguous_format), (n // 2 for n in patch.shape[-2:])
    patch, (channels, rows, columns) = pad(patch, (0, -patch.shape[-1] % _LANES)), image.shape
    residual = image.new_zeros(channels, rows + 2 * down, columns + patch.shape[-1])
    residual[:, places[:, 0] + down, places[:, 1] + across] = values
    seen = image.new_zeros(len(places), channels)
    if loops := loops_for(image, patch):
        loops.descend(image.numpy(), residual.numpy(), array(patch), across, array(places), seen.numpy(), *descent)
        return image

    moves, before = 0, -1
    while before < moves < descent.most_moves:
        before = moves
        for (row, column), known in zip(places.tolist(), seen, strict=True):
            pixel, around = (
                image[:, row, column],
                residual[:, row : row + 2 * down + 1, column : column + patch.shape[-1]],
            )
            free, is_zero = pixel + around[:, down, across], not pixel.any()
            size = _rms(free)
            if size <= descent.entry if is_zero else _rms(free - known) < descent.precision:
                continue
            kept, moves = _shrunk(size, descent) / size if size > descent.threshold else 0.0, moves + 1
            overshoot = (free * kept - pixel) * (0.0 if is_zero or not kept else descent.relaxation - 1)
            around -= patch * (free * kept + overshoot - pixel)[:, None, None]
            pixel.copy_(free * kept + overshoot), known.copy_(free + overshoot)
    return image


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
