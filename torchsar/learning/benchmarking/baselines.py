"""A classical method at its best: with the settings that do best against the truth on other examples."""

import statistics
from collections.abc import Sequence
from functools import cache
from typing import Any

from torchsar.learning.datasets import Example
from torchsar.learning.item_metrics import ERROR, item_metrics
from torchsar.methods.base import Method, scales_of
from torchsar.pipeline.settings import PlanSettings
from torchsar.tuning.paths import falling

_PATIENCE = 2  # values past the best one
_REFINEMENTS = (1 / 2, 1 / 4)  # powers of the path's factor


def best_settings(method: Method, examples: Sequence[Example], settings: PlanSettings) -> dict[str, Any]:
    """For each setting that it `tunes` over a range, in turn. One that is at its best already is left out."""

    @cache
    def error(chosen: tuple[tuple[str, float], ...]) -> float:
        rows = item_metrics(method.model_copy(update=dict(chosen)), examples, settings)
        return statistics.fmean(row[ERROR] for row in rows)

    best: tuple[tuple[str, float], ...] = ()
    for key, tunable in scales_of(method).items():
        errors: dict[float, float] = {}
        for value in falling(tunable.high, tunable.low, tunable.factor):
            errors[value] = error((*best, (key, value)))
            if (least := list(errors.values()).index(min(errors.values()))) > 0 and least < len(errors) - _PATIENCE:
                break
        for power in _REFINEMENTS:
            middle = min(errors, key=errors.__getitem__)
            values = (float(f"{middle * tunable.factor ** (sign * power):.3g}") for sign in (-1, 1))
            errors |= {value: error((*best, (key, value))) for value in values if tunable.low <= value <= tunable.high}
        best = min(best, (*best, (key, min(errors, key=errors.__getitem__))), key=error)
    return dict(best)
