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


class _Outcome(NamedTuple):
    start: Any
    """The image or the solver's state."""
    echoes: Tensor


class Trials:
    """Each trial starts from the last one that was kept, in the way that `tunable` declares."""

    def __init__(self, method: Method, seen: Measurement, judged: Measurement, tunable: Tunable | None) -> None:
        self.method, self.judged, self.warm_start = method, judged, tunable and tunable.warm_start
        self.seen = replace(seen, carry=Carry()) if self.warm_start == "state" else seen
        self._kept = self._last = self._nothing = _Outcome(None, torch.zeros_like(judged.samples))

    def score(self, settings: Mapping[str, Any], progress: Progress | None, is_cold: bool = False) -> Tensor:
        """Per channel, the error of a solve with these settings, relative to the energy of the data that are judged."""
        start, seen = None if is_cold else self._kept.start, self.seen
        if seen.carry is not None:
            seen.carry.state = start
        if self.warm_start == "image" and start is not None:
            seen = seen.starting_after(start)
        image = self.method.model_copy(update=settings).solve(seen, progress).image
        echoes = self.judged.operator(image)
        self._last = _Outcome(image if seen.carry is None else seen.carry.state, echoes)
        return relative_error(echoes, self.judged.samples)

    def variance(self, error: Tensor) -> Tensor:
        """That which the noise of those data gives the difference between the last `error` and the kept trial's."""
        samples = self.judged.samples
        distance = relative_error(self._last.echoes - self._kept.echoes + samples, samples)
        return ratio(2 * distance * error, self.judged.count.to(error))

    def keep(self, items: Sequence[bool] = (True,)) -> None:
        """Start these problems from the last trial from now on."""
        if all(items) or self._kept is self._nothing:
            self._kept = self._last
        elif any(items):
            is_new = torch.tensor(items, device=self.seen.samples.device).reshape(self.seen.samples.shape[:-2])
            self._kept = _Outcome(*(_chosen(is_new, *pair) for pair in zip(self._last, self._kept, strict=True)))


def _chosen(is_new: Tensor, new: Any, old: Any) -> Any:
    """The state of a solver that has given way to another starts nothing, so it does not matter whose it is."""
    if isinstance(new, Tensor):
        return torch.where(per_item(is_new, new), new, old)
    return choose_state(is_new, new, old) if type(new) is type(old) else new
