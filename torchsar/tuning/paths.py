"""Walking down a path of values of one setting, and choosing a point on it."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsar.linalg.batch import ratio

_PATIENCE = 2  # weights past the best, before the path is cut short
_CLEAR_RISE = 1.04  # or one whose error is this much higher


class Path(NamedTuple):
    """The weight chosen for each item, and the curve (..., weights) that it came from; NaN where it was cut short."""

    weight: Tensor
    weights: Tensor
    errors: Tensor

    def extras(self, key: str) -> dict[str, Tensor]:
        """As a result carries it for the setting `key`."""
        curve = 10 * self.errors.log10()
        return {key: self.weight, f"{key}_path": self.weights.expand_as(curve), f"{key}_curve": curve}


def falling(high: float, low: float, factor: float) -> list[float]:
    """Weights from `high` down to about `low`, each `factor` below the last."""
    return [high / factor**step for step in range(1 + round(math.log(high / low, factor)))]


def is_past(errors: Tensor) -> Tensor:
    """Whether the errors (..., steps) so far along a path have left their least behind."""
    # At weights so high that nothing is left, the curve is flat and says nothing yet.
    least = errors.amin(-1)
    has_stalled = (errors.argmin(-1) < errors.shape[-1] - _PATIENCE) & (least != errors[..., 0])
    return has_stalled | (errors[..., -1] > _CLEAR_RISE * least)


def vertex(errors: Tensor) -> tuple[Tensor, Tensor]:
    """(..., 1): the step with the least error, and how far beyond it a parabola through its neighbours is least."""
    best, last = errors.nan_to_num(math.inf).argmin(-1, keepdim=True), errors.shape[-1] - 1
    before, at, after = (errors.gather(-1, (best + step).clamp(0, last)) for step in (-1, 0, 1))
    is_inner = (best > 0) & (best < last) & (before + after).isfinite()
    return best, ratio((before - after) / 2, before - 2 * at + after, is_inner)


def best_predictor(error_at: Callable[[float], Tensor], weights: Sequence[float]) -> Path:
    """The weight with the least error, refined between its neighbours. `weights` fall evenly in log."""
    path, errors = _walk(error_at, weights, is_past)
    best, shift = vertex(errors)
    return Path((path[best] * (path[1] / path[0]) ** shift)[..., 0], path, errors)


def discrepancy(residual_at: Callable[[float], Tensor], weights: Sequence[float]) -> Path:
    """The weight at which the residual, given relative to the noise, falls to 1; the last if it never does."""
    path, residuals = _walk(residual_at, weights, lambda residuals: residuals[..., -1] <= 1)
    above = (residuals > 1).long().cumprod(-1).sum(-1, keepdim=True)
    last = (above - 1).clamp(min=0)
    high, low = (residuals.gather(-1, index.clamp(max=len(path) - 1)).log() for index in (last, last + 1))
    shift = ratio(high, high - low, (above > 0) & low.isfinite())
    return Path((path[last] * (path[1] / path[0]) ** shift)[..., 0], path, residuals)


def _walk(
    score: Callable[[float], Tensor], weights: Sequence[float], is_done: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """Scores along the path. An item that is done ignores the rest, so a batch gives what a loop gives."""
    scores = [score(weights[0])]
    done = is_done(scores[0][..., None])
    for weight in weights[1:]:
        scores.append(
            torch.full_like(scores[0], math.nan) if done.all() else torch.where(done, math.nan, score(weight))
        )
        done = done | is_done(torch.stack(scores, -1))
    return scores[0].new_tensor(weights), torch.stack(scores, -1)
