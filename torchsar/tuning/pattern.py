"""A pattern search for the settings with the least error, for all the problems of a batch in step."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsar.tuning.paths import is_past, vertex
from torchsar.tuning.space import Point, Space

MOST_TRIALS = 20
# Standard errors by which a move must gain. A change of the weights' ratio moves what hidden samples cannot see.
_EVIDENCE, _STRONG_EVIDENCE = 0.5, 2.0
_STEPS_OF_A_CHOICE = (0, 0.5, 1.25)


class Trial(NamedTuple):
    point: Point
    error: float
    uncertainty: float = 0.0
    """The standard error of its difference from the best before it."""


class PatternSearch:
    """`scored(points)` solves each problem at its point, and `keep(flags)` says which of them did best so far.

    A problem sees the same trials in a batch as alone, but for the choices that all must share.
    """

    def __init__(
        self,
        space: Space,
        problems: int,
        scored: Callable[[Sequence[Point]], Sequence[Trial]],
        keep: Callable[[Sequence[bool]], None],
    ) -> None:
        self.space, self._scored, self._keep = space, scored, keep
        self.best = [Trial(space.highest(), math.inf)] * problems
        self.trials: list[list[Trial]] = [[] for _ in range(problems)]

    def run(self) -> None:
        """Down the path of all scales together; then each choice, each scale alone, and all again in half steps."""
        scales = list(self.space.scales)
        self._descend()
        self._interpolate()
        for key, choice in self.space.choices.items():
            for value in choice.values[1:]:
                self._choose(key, value, choice.is_numeric)
        leaders = [key for key in scales if not self.space.scales[key].follows]
        for key in leaders if len(leaders) > 1 else ():
            self._follow([key], 1.0, _STRONG_EVIDENCE)
        self._follow(scales, 0.5, _EVIDENCE)

    def _descend(self) -> None:
        point, is_walking = self.space.highest(), [True] * len(self.best)
        while any(is_walking):
            self._attempt(_where(is_walking, [point] * len(is_walking)))
            point, last = self.space.moved(point, self.space.scales, -1), point
            is_walking = [
                walks and point != last and len(trials) < MOST_TRIALS and not is_past(_errors(trials))
                for walks, trials in zip(is_walking, self.trials, strict=True)
            ]

    def _interpolate(self) -> None:
        """Between the path's steps, or the first choices would meet the others with worse scales than those get."""
        vertices = [vertex(_errors(trials)) for trials in self.trials]
        self._attempt(
            [
                self.space.moved(trials[int(best)].point, self.space.scales, -float(shift))
                for trials, (best, shift) in zip(self.trials, vertices, strict=True)
            ]
        )

    def _choose(self, key: str, value: Any, is_per_problem: bool) -> None:
        """Its best scale may be another: a higher one with a lower exponent. So it gets a few trials."""
        points = [self.space.choosing(each.point, key, value) for each in self.best]
        sign = -1 if is_per_problem and value > self.space.choices[key].values[0] else 1
        is_falling, known = [True] * len(points), [len(trials) for trials in self.trials]
        for steps in _STEPS_OF_A_CHOICE if is_per_problem else _STEPS_OF_A_CHOICE[:2]:
            moved = [self.space.moved(each, self.space.scales, sign * steps) for each in points]
            self._attempt(_where(is_falling, moved), together=not is_per_problem)
            errors = [[each.error for each in trials[first:]] for trials, first in zip(self.trials, known, strict=True)]
            is_falling = [each[-1:] == sorted(each)[:1] for each in errors]

    def _follow(self, keys: Sequence[str], steps: float, evidence: float) -> None:
        """Down for as long as the error falls, or else up."""
        for sign in (-1, 1):
            is_falling = [True] * len(self.best)
            while any(is_falling):
                points = [self.space.moved(each.point, keys, sign * steps) for each in self.best]
                is_falling = self._attempt(_where(is_falling, points), evidence)

    def _attempt(
        self, points: Sequence[Point | None], evidence: float = _EVIDENCE, together: bool = False
    ) -> list[bool]:
        """Which problems do better at their point. One rests if it has none, or has tried it, or has no trials left.

        `together`, they all move if they do better on average.
        """
        is_active = [
            point is not None and len(trials) < MOST_TRIALS and not any(_is_near(point, each.point) for each in trials)
            for point, trials in zip(points, self.trials, strict=True)
        ]
        if not (all(is_active) if together else any(is_active)):
            return [False] * len(points)
        stand_in = points[is_active.index(True)]
        tried: list[Any] = [point if active else stand_in for point, active in zip(points, is_active, strict=True)]
        new = self._scored(tried)
        gains = [
            _log(old.error) - _log(each.error + evidence * each.uncertainty)
            for old, each in zip(self.best, new, strict=True)
        ]
        is_better = [
            active and (sum(gains) if together else gain) > 0 for active, gain in zip(is_active, gains, strict=True)
        ]
        for trials, each, active in zip(self.trials, new, is_active, strict=True):
            trials += [each] * active
        self.best = [each if better else old for each, old, better in zip(new, self.best, is_better, strict=True)]
        self._keep(is_better)
        return is_better


def _where(flags: Sequence[bool], points: Sequence[Point]) -> list[Point | None]:
    return [point if flag else None for flag, point in zip(flags, points, strict=True)]


def _errors(trials: Sequence[Trial]) -> Tensor:
    return torch.tensor([each.error for each in trials], dtype=torch.float64, device="cpu")


def _is_near(first: Point, second: Point) -> bool:
    """But for the rounding of their values."""
    return all(
        math.isclose(value, second[key], rel_tol=0.02) if isinstance(value, float) else value == second[key]
        for key, value in first.items()
    )


def _log(error: float) -> float:
    return math.log(max(error, 1e-30))
