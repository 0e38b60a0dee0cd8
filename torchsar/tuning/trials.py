"""Solving on most of the data with trial settings, and scoring on the rest."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsar.linalg.batch import per_item, reciprocal
from torchsar.measurements.base import Measurement
from torchsar.methods.base import Method
from torchsar.methods.declarations import Tunable
from torchsar.solvers.driver import Carry, Progress, choose_state

HIDDEN_SHARE = 0.2


class Trials:
    """Each trial starts from the last one that was kept, in the way that `tunable` declares."""

    def __init__(self, method: Method, measurement: Measurement, tunable: Tunable | None, hides: bool = True) -> None:
        self.method, self.warm_start = method, tunable and tunable.warm_start
        random = np.random.default_rng(measurement.seed)
        self.seen, self.judged = measurement.hide(HIDDEN_SHARE, random) if hides else (measurement, measurement)
        self.shape = () if method.needs().joint_channels else tuple(measurement.samples.shape[:-2])
        self._kept: Any = None
        self._last: Any = None

    def errors(self, settings: Mapping[str, Any], progress: Progress | None, is_cold: bool = False) -> Tensor:
        """Each channel's relative error on the data that are judged."""
        kept, seen = None if is_cold else self._kept, self.seen
        if self.warm_start == "state":
            seen = replace(seen, carry=Carry(kept))
        if self.warm_start == "image" and kept is not None:
            seen = seen.with_operator(seen.operator, _after_gradient_step(seen, kept))
        image = self.method.model_copy(update=settings).solve(seen, progress).image
        self._last = image if seen.carry is None else seen.carry.state
        return self.judged.error(image)

    def keep(self, items: Sequence[bool] = (True,)) -> None:
        """Start these problems from the last trial from now on."""
        if all(items) or self._kept is None:
            self._kept = self._last
        elif any(items):
            is_new = torch.tensor(items, device=self.seen.samples.device).reshape(self.shape)
            self._kept = (
                torch.where(per_item(is_new, self._last), self._last, self._kept)
                if isinstance(self._last, Tensor)
                else choose_state(is_new, self._last, self._kept)
            )


def _after_gradient_step(measurement: Measurement, image: Tensor) -> Tensor:
    """The step revives the pixels that a higher weight removed; IRLS would keep them at zero."""
    operator = measurement.operator
    slope = operator.adjoint(measurement.samples) - operator.normal(image)
    return image + slope * per_item(reciprocal(operator.max_gain(image)), slope)
