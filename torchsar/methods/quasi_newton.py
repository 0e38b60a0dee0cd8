"""The base of the methods with an ℓp penalty."""

from dataclasses import replace
from typing import Any

import torch
from pydantic import NonNegativeInt
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.parameters import first_value
from torchsar.linalg.batch import per_image
from torchsar.measurements.base import Measurement
from torchsar.measurements.levels import Levels
from torchsar.measurements.sparse import cycles_fit
from torchsar.methods.declarations import IMAGES_AND_VOLUMES, Choice, Needs, Tunable
from torchsar.methods.iterative import IterativeMethod, Learnable, Weight
from torchsar.regularizers import GroupLp, Lp, Regularizer, lp
from torchsar.regularizers.lp import cut_size
from torchsar.solvers import IRLS, Solution, irls
from torchsar.solvers.driver import Progress

_STAGE_FACTOR, _STAGE_SHARE, _STAGE_TOLERANCE, _TUNED_STAGES = 2.0, 4, 0.01, 3
_HIGHEST_CUT = 0.2  # of the peak; chosen on the simulated vehicle at 0 dB
_FEWEST_CYCLES = 20  # fewer steps are asked for their own sake
_LOWEST_THRESHOLD, _LOWEST_LEVEL = 0.75, 0.01  # of the median, and of the peak; below them an image is seldom sparse


class QuasiNewtonMethod(IterativeMethod):
    """The settings of an ℓp penalty and of the quasi-Newton iteration that minimizes it."""

    weight: Weight = "clutter"
    """The weight of the ℓp penalty. Higher leaves fewer scatterers."""
    p: Learnable = lp.P
    """The exponent, in (0, 2]. Lower is sparser."""
    epsilon: Learnable = lp.EPSILON
    """The smoothing ε in (|x|² + ε)^(p/2)."""
    step_size: Learnable = irls.STEP_SIZE
    """The step size γ."""
    inner_iterations: int = irls.INNER_ITERATIONS
    """Conjugate-gradient steps in each quasi-Newton step."""
    continuation: NonNegativeInt = 0
    """Short solves that lead up to the last, each with about a third of the weights of the one before it.

    Below p = 1 they find a better minimum where the weights are small. None cuts above a fifth of the peak.
    Volumes take none, since a higher weight merges scatterers that lie over each other.
    """

    def needs(self) -> Needs:
        return Needs(space_axes=IMAGES_AND_VOLUMES)

    def solve(self, measurement: Measurement, progress: Progress | None) -> Solution:
        if self.continuation and not self.normalize:
            raise InputError("continuation works on the normalized problem; leave normalize on")
        short: dict[str, Any] = {
            "continuation": 0,
            "tolerance": self.tolerance and max(self.tolerance, _STAGE_TOLERANCE),
        }
        short |= {} if self._is_trained else {"iterations": -(-self.iterations // _STAGE_SHARE)}
        for stage in range(0 if measurement.grid.is_volume else self.continuation, 0, -1):
            # To normalize by a higher peak is to raise every weight.
            factor = self._headroom(measurement).clamp(1, _STAGE_FACTOR**stage)
            raised = Levels(*(each * factor for each in measurement.levels))
            image = QuasiNewtonMethod.solve(
                self.model_copy(update=short), replace(measurement, fixed_levels=raised), progress
            ).image
            measurement = measurement.starting_after(image)
        return super().solve(measurement, progress)

    def _headroom(self, measurement: Measurement) -> Tensor:
        """Per item, the factor on its cut beyond which a stage would lose scatterers that no later one finds again."""
        cut = cut_size(first_value(self.weight_of("weight", measurement, 1.0, self.p)), first_value(self.p))
        axes = measurement.operator.space_axes
        ones = per_image(torch.ones_like(measurement.levels.peak), axes)
        return _HIGHEST_CUT / (ones * cut).detach().flatten(-axes).mean(-1)

    def _tunes_with(self, *exponents: float) -> dict[str, Tunable | Choice]:
        """Trials start from those at higher weights, so the solve that they stand for must too."""
        return {**IterativeMethod.tunes(self), "p": Choice(exponents), "continuation": Choice((_TUNED_STAGES,))}

    def _trial_settings(self, weight: float, from_image: bool) -> dict[str, Any]:
        return super()._trial_settings(weight, from_image) | {"continuation": 0}

    def penalty(self, measurement: Measurement, multiple: float, of_floor: float | None = None) -> Lp:
        """The ℓp penalty; the multiples are as in `weight_of`."""
        return Lp(self.p, self.weight_of("weight", measurement, multiple, self.p, of_floor), self.epsilon)

    def suits_cycles(self, measurement: Measurement, penalty: Lp | GroupLp) -> bool:
        """Whether `MajorMinor` would be faster, and would ignore nothing that was asked for."""
        weight, p = (_as_tensor(setting()) for setting in (penalty.weight, penalty.p))
        inputs = weight, p, measurement.samples, *measurement.operator.tensors()
        needs_steps = not self._has_implicit_gradients and (
            self._is_trained or any(each.requires_grad for each in inputs)
        )
        is_uniform = weight.shape[-2:].numel() == p.shape[-2:].numel() == 1
        if needs_steps or not (is_uniform and self._uses_default_steps()):
            return False
        with torch.no_grad():
            return cycles_fit(measurement, *inputs) and _is_sparse(measurement, weight, p, isinstance(penalty, GroupLp))

    def _uses_default_steps(self) -> bool:
        is_default = self._has_defaults("epsilon", "step_size", "inner_iterations")
        return bool(is_default and self.normalize and self.tolerance and self.iterations >= _FEWEST_CYCLES)

    def irls(self, regularizer: Regularizer) -> IRLS:
        """The quasi-Newton solver for a regularizer."""
        return IRLS(regularizer, step_size=self.step_size, inner_iterations=self.inner_iterations, **self.loop)


def _as_tensor(value: float | Tensor) -> Tensor:
    return value if isinstance(value, Tensor) else torch.tensor(value, device="cpu")


def _is_sparse(measurement: Measurement, weight: Tensor, p: Tensor, is_joint: bool) -> bool:
    if not (p == 1).all():  # the solver then decides which minimum is found, so an item's neighbours must not decide it
        return bool((p <= 1).all() and (weight ** (1 / (2 - p)) >= _LOWEST_LEVEL).all())
    peak, median = (each[..., None, None] for each in measurement.levels)
    return bool((weight * (peak.max() if is_joint else peak) >= _LOWEST_THRESHOLD * median).all())
