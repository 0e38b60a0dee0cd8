"""Solving on most of the data with trial settings, and scoring on the rest."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsar.linalg.batch import per_item, ratio
from torchsar.measurements.base import Measurement, relative_error
from torchsar.methods.base import Method
from torchsar.methods.declarations import Tunable
from torchsar.solvers.driver import Carry, Progress, choose_state


class Score(NamedTuple):
    """For each channel."""

    error: Tensor
    """Relative to the energy of the data that are judged."""
    variance: Tensor
    """With which their noise moves the difference between this error and that of the trial that was kept."""


class _Outcome(NamedTuple):
    start: Any
    """The image or the solver's state."""
    echoes: Tensor


class Trials:
    """Each trial starts from the last one that was kept, in the way that `tunable` declares."""

    def __init__(self, method: Method, seen: Measurement, judged: Measurement, tunable: Tunable | None) -> None:
        self.method, self.seen, self.judged, self.warm_start = method, seen, judged, tunable and tunable.warm_start
        self._kept = self._last = _Outcome(None, torch.zeros_like(judged.samples))

    def score(self, settings: Mapping[str, Any], progress: Progress | None, is_cold: bool = False) -> Score:
        """Of a solve with these settings."""
        start, seen, samples = None if is_cold else self._kept.start, self.seen, self.judged.samples
        if self.warm_start == "state":
            seen = replace(seen, carry=Carry(start))
        if self.warm_start == "image" and start is not None:
            seen = seen.starting_after(start)
        image = self.method.model_copy(update=settings).solve(seen, progress).image
        echoes = self.judged.operator(image)
        self._last = _Outcome(image if seen.carry is None else seen.carry.state, echoes)
        error, distance = (relative_error(each, samples) for each in (echoes, echoes - self._kept.echoes + samples))
        return Score(error, ratio(2 * distance * error, self.judged.count.to(error)))

    def keep(self, items: Sequence[bool] = (True,)) -> None:
        """Start these problems from the last trial from now on."""
        if all(items) or self._kept.start is None:
            self._kept = self._last
        elif any(items):
            is_new = torch.tensor(items, device=self.seen.samples.device).reshape(self.seen.samples.shape[:-2])
            self._kept = _Outcome(*(_chosen(is_new, *pair) for pair in zip(self._last, self._kept, strict=True)))


def _chosen(is_new: Tensor, new: Any, old: Any) -> Any:
    """The state of a solver that has given way to another starts nothing, so it does not matter whose it is."""
    if isinstance(new, Tensor):
        return torch.where(per_item(is_new, new), new, old)
    return choose_state(is_new, new, old) if type(new) is type(old) else new
