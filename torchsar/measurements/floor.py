"""The level of a scene's noise and clutter, without the sidelobes and aliases of what is bright in it."""

from functools import partial

import torch
from torch import Tensor

from torchsar.linalg import conjugate_gradient, magnitude
from torchsar.linalg.batch import per_image, ratio
from torchsar.measurements.levels import Levels
from torchsar.solvers.problem import Problem

_BRIGHT = 3.0  # times the median; speckle exceeds this in one pixel of 500
_ROUNDS, _FIT_ITERATIONS, _RIDGE = 3, 3, 0.01
_LEFT_OF_CLUTTER = 0.75  # real clutter keeps 0.82 (Gotcha) to 0.94 (MSTAR) of its median
_LEVELS = (0.002, 0.07)  # of the peak; below lies the model's own error, and above, the background is the scene


def floor_level(problem: Problem, levels: Levels) -> Tensor:
    """The median of `levels` over their peak, lowered by the share that the bright pixels explain: (..., 1, 1).

    On real clutter nothing is taken off, so tiles with common `levels` have a common floor.
    """
    share = (_unexplained_share(problem) / _LEFT_OF_CLUTTER).clamp(max=1)
    return per_image((share * ratio(levels.median, levels.peak)).clamp(*_LEVELS), problem.operator.space_axes)


def is_background(floor: Tensor, levels: Levels) -> Tensor:
    """Per channel, whether the median is one of clutter or noise, and not of sidelobes."""
    return floor[..., 0, 0] > 0.99 * ratio(levels.median, levels.peak).clamp(max=_LEVELS[1])


def _unexplained_share(problem: Problem) -> Tensor:
    """The median of the matched filter after a least-squares fit of its bright pixels, over that before."""

    def restricted(values: Tensor, support: Tensor) -> Tensor:
        return torch.add(support * problem.normal(values), values, alpha=_RIDGE)

    matched = residual = problem.backprojection
    image, axes = torch.zeros_like(matched), problem.operator.space_axes
    first = median = Levels.of_image(matched, axes).median
    for _ in range(_ROUNDS):
        is_bright = magnitude(image + residual) > _BRIGHT * per_image(median, axes)
        image = conjugate_gradient(
            partial(restricted, support=is_bright),
            is_bright * matched,
            start=is_bright * image,
            iterations=_FIT_ITERATIONS,
            ndim=problem.ndim,
        )
        residual = matched - problem.normal(image)
        median = Levels.of_image(residual * ~is_bright, axes).median
    return ratio(median, first)
