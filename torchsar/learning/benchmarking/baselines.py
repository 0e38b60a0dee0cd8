"""A classical method at its best: with the settings that do best against the truth on other examples."""

import statistics
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from torchsar.learning.datasets import Example
from torchsar.learning.item_metrics import ERROR, item_metrics
from torchsar.methods.base import Method, scales_of
from torchsar.methods.declarations import Tunable
from torchsar.pipeline.settings import PlanSettings
from torchsar.tuning.paths import falling
from torchsar.tuning.space import Point, is_free

_ROUNDS = 2  # the best of one setting depends on the others
_PATIENCE = 2  # values past the best one
_REFINEMENTS = (1 / 2, 1 / 4)  # powers of the path's factor


def best_settings(method: Method, examples: Sequence[Example], settings: PlanSettings) -> dict[str, Any]:
    """For each setting that it `tunes`, in turn. One that is at its best already is left out.

    Exponents stay, since they say which method is meant, and so do choices that the user has made.
    """

    @cache
    def error_of(chosen: frozenset[tuple[str, Any]]) -> float:
        rows = item_metrics(method.model_copy(update=dict(chosen)), examples, settings)
        return statistics.fmean(row[ERROR] for row in rows)

    def error(point: Point) -> float:
        return error_of(frozenset(point.items()))

    scales = scales_of(method)
    kept = {*scales, *(each.exponent for each in scales.values())}
    choices = {key: each for key, each in method.tunes().items() if key not in kept and is_free(method, key)}
    best: Point = {}
    for _ in range(_ROUNDS):
        for key, each in (scales | choices).items():
            if isinstance(each, Tunable):
                tried = [_best_on_scale(best, key, each, error)]
            else:
                tried = [best | {key: value} for value in each.values]
            best = min(best, *tried, key=error)
    return best


def _best_on_scale(start: Point, key: str, tunable: Tunable, error: Callable[[Point], float]) -> Point:
    errors: dict[float, float] = {}
    for value in falling(tunable.high, tunable.low, tunable.factor):
        errors[value] = error(start | {key: value})
        if (least := list(errors.values()).index(min(errors.values()))) > 0 and least < len(errors) - _PATIENCE:
            break
    for power in _REFINEMENTS:
        middle = min(errors, key=errors.__getitem__)
        values = (float(f"{middle * tunable.factor ** (sign * power):.3g}") for sign in (-1, 1))
        errors |= {value: error(start | {key: value}) for value in values if tunable.low <= value <= tunable.high}
    return start | {key: min(errors, key=errors.__getitem__)}
