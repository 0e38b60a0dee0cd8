"""What the experiments share. Their keys and defaults are in conf/experiment."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any, ClassVar, Literal, TypeVar

import torch
from matplotlib.figure import Figure

import torchsar as ts
from torchsar.core.settings import Settings
from torchsar.solvers.driver import Progress

T = TypeVar("T")
Table = list[dict[str, Any]]
Tuning = Literal["hidden", "truth"]
"""By `tune=true` on each scene, or by a search that sees the truth of other scenes."""

TUNING_SEED = 1000
"""Weights are chosen on the seeds from here on, and results reported on those from `seed`."""


@dataclass(frozen=True)
class Outcome:
    """Figures and tables, by file name."""

    figures: dict[str, Figure]
    tables: dict[str, Table]


class BaseExperiment(Settings):
    """An experiment's keys, and how to run it."""

    takes_files: ClassVar[bool] = False

    seed: int
    device: str

    def run(self, inputs: list[str], progress: Progress) -> Outcome:
        raise NotImplementedError


def counted(items: Sequence[T], progress: Progress) -> Iterator[T]:
    """The items, with a report of progress after each."""
    for done, item in enumerate(items, 1):
        yield item
        progress(done, len(items))


def tuned(error: Callable[[dict[str, Any]], float], **choices: Sequence[Any]) -> dict[str, Any]:
    """The choices with the least error: of one key, the best of all; of several, a walk from their middles.

    It goes on for as long as a step along one key, or along two at once, lowers the error.
    """

    def settings(place: tuple[int, ...]) -> dict[str, Any]:
        return {key: values[index] for (key, values), index in zip(choices.items(), place, strict=True)}

    error_at = cache(lambda place: error(settings(place)))
    places = list(product(*map(range, map(len, choices.values()))))
    if sum(len(values) > 1 for values in choices.values()) < 2:
        return settings(min(places, key=error_at))
    best, keys = tuple((len(values) - 1) // 2 for values in choices.values()), 1
    while keys <= 2:
        moves = {place: [abs(new - old) for new, old in zip(place, best, strict=True)] for place in places}
        better = min(
            [best, *(place for place, move in moves.items() if max(move) == 1 and sum(move) == keys)], key=error_at
        )
        best, keys = better, 1 if better != best else keys + 1
    return settings(best)


@contextmanager
def without_doubts() -> Iterator[None]:
    """Those of `tune` and of a narrow aperture, for an experiment that measures the result or its time by itself."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "method.tune: |the aperture of", ts.ModelWarning)
        yield


def in_words(settings: dict[str, Any]) -> str:
    """As on the command line, for a table."""
    return " ".join(f"{key}={value}" for key, value in settings.items())


def as_channels(draws: Sequence[ts.PhaseHistory]) -> ts.PhaseHistory:
    """Draws with one geometry, as a batch."""
    return ts.PhaseHistory(torch.stack([draw.samples for draw in draws]), draws[0].geometry)
