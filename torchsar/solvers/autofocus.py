"""A phase error per pulse, estimated jointly with a sparse image."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsar.core.parameters import Range, require_number
from torchsar.kernels.choice import is_constant_on_cpu
from torchsar.linalg import phasor
from torchsar.linalg.batch import per_item
from torchsar.linalg.complex import negligible_power
from torchsar.solvers.driver import Solver, cooled_change
from torchsar.solvers.problem import Problem, has_channels

ITERATIONS = 20
FIRST_SHARE, LAST_SHARE, GROWTH = 2e-4, 1e-2, 1.35
_FEWEST = 3  # pixels


class State(NamedTuple):
    image: Tensor
    errors: Tensor  # exp(j · phase) for each pulse
    share: Tensor


class Autofocus(Solver[State]):
    """Fits `y[p, f] ≈ exp(j · phase[p]) · (Ax)[p, f]` with a sparse `x`, by turns.

    `x` is the corrected matched filter, shrunk until a `share` of its pixels is left. That share grows from
    `first_share` to `last_share`, by `growth` a step. Each phase is then `angle(Σ_f conj(Ax) · y)`, with the sum
    also over `Stacked` channels.

    `extras["phase_error"]` is (..., pulses). Its constant and its ramp are arbitrary, and the image moves
    with the ramp; `ts.reconstruct(..., autofocus=True)` fixes both.

    >>> import torchsar as ts
    >>> operator = ts.operators.Spotlight(ts.simulation.circular_aperture(pulses=8), ts.Grid(9, 0.3))
    >>> point, error = torch.eye(81)[40].reshape(9, 9), torch.tensor([0.4, -0.4, -0.4, 0.4] * 2)
    >>> Autofocus()(operator, operator(point) * (1j * error[:, None]).exp()).extras["phase_error"].round(decimals=1)
    tensor([ 0.4000, -0.4000, -0.4000,  0.4000,  0.4000, -0.4000, -0.4000,  0.4000])
    """

    has_fixed_depth = True

    def __init__(
        self,
        *,
        first_share: float = FIRST_SHARE,
        last_share: float = LAST_SHARE,
        growth: float = GROWTH,
        **settings: Any,
    ) -> None:
        super().__init__(**{"iterations": ITERATIONS, **settings})
        self.last_share = require_number("last_share", last_share, Range(1))
        self.first_share = require_number("first_share", first_share, Range(self.last_share))
        self.growth = require_number("growth", growth)

    def start(self, problem: Problem, image: Tensor) -> State:
        errors = image.new_ones(*problem.batch_shape, problem.operator.output_shape[-2])
        return State(image, errors, torch.full_like(problem.scale, self.first_share))

    def step(self, problem: Problem, state: State) -> State:
        operator, samples = problem.operator, problem.shared("samples", problem.normalized_samples)
        echoes = operator(self._sparse(problem, state))
        agreement = torch.linalg.vecdot(echoes, samples)
        errors = phasor(agreement.sum(-2) if has_channels(problem) else agreement)
        corrected = samples * errors.conj().reshape(*problem.batch_shape, *[1] * (problem.ndim - 2), -1, 1)
        image = problem.matched(corrected)
        return State(image, errors, (self.growth * state.share).clamp(max=self.last_share))

    def change(self, problem: Problem, before: State, after: State) -> Tensor:
        return cooled_change(problem, before.image, after.image, before.share < after.share)

    def finish(self, problem: Problem, state: State) -> tuple[Tensor, dict[str, Tensor]]:
        """The image is the corrected matched filter."""
        return problem.to_data_units(state.image), {"phase_error": state.errors.angle()}

    def _sparse(self, problem: Problem, state: State) -> Tensor:
        power = problem.power(state.image)
        pixels = power.shape[-2:].numel()
        share = min(self.last_share, float(state.share.max())) if is_constant_on_cpu(power) else self.last_share
        most = min(pixels, 2 + max(_FEWEST, math.ceil(share * pixels)))
        brightest = power.reshape(*problem.batch_shape, -1).topk(most).values
        first_dropped = (state.share * pixels).ceil().long().clamp(min=_FEWEST).clamp(max=most - 1)
        cut = per_item(brightest.gather(-1, first_dropped[..., None])[..., 0], power)
        floor = negligible_power(power.dtype)
        return state.image * (1 - cut.clamp(min=floor).sqrt() * power.clamp(min=floor).rsqrt()).clamp(min=0)
