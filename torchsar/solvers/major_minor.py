"""Sparse solves in a few transforms, by the major and minor cycles of radio astronomy."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.kernels import minor_cycle
from torchsar.linalg import squared_magnitude
from torchsar.linalg.batch import per_item, ratio, reciprocal
from torchsar.linalg.circulant import point_response
from torchsar.regularizers import GroupLp, Lp
from torchsar.solvers.driver import Solver, imbalance
from torchsar.solvers.problem import Problem, is_stack_of_images

_REACH, _FLAT = 15, 0.3  # pixels to each side of the patch, and the share of those that its taper spares
_FIRST_HEAT, _FIRST_SHARE, _WARM_HEAT, _COLD, _COOLING = 3.0, 0.04, 1 / 3, 1 / 8, 3.0
_LEAST_DAMPING, _SAFE_DAMPING = 0.002, 0.03
_NEAR = 0.7  # of the threshold
_RELAXATION = 1.6
_ENTRY_HYSTERESIS = 0.05
_ROUNDING = 10.0  # times eps, of the penalty
_UNFIT_PENALTY = "major and minor cycles need p at most 1, and one weight for each image; use IRLS"


class State(NamedTuple):
    image: Tensor
    normal_image: Tensor
    objective: Tensor
    heat: Tensor  # above 1, the factor on the threshold of an ℓ1 penalty; below, how far p still is from its value
    damping: Tensor
    moved: Tensor  # the relative size of the last trial
    imbalance: Tensor


class _Item(NamedTuple):
    """One problem of the batch, with its images as (channels, rows, columns)."""

    image: Tensor
    slope: Tensor
    response: Tensor
    weight: float
    p: float
    heat: float
    damping: float
    moved: float


class MajorMinor(Solver[State]):
    """Minimizes `½‖y − Ax‖² + regularizer(x)` for an `Lp`, or a `GroupLp` on `Stacked` channels, with p ≤ 1 and no ε.

    A minor cycle is coordinate descent on the pixels that are not zero or nearly count, with a patch of the point
    response in place of `AᴴA`. A major cycle applies `AᴴA` once, so the fixed points are exact. If the objective rose,
    the step is undone and the next is damped. The first steps take an ℓ1 penalty, which finds lower minima.

    It suits a sparse image with up to about 2.5 pixels per resolution cell. Its gradients are implicit. On an
    accelerator the minor cycles run on the host, so each step waits for the device, even without a tolerance.

    >>> import torchsar as ts
    >>> solver = MajorMinor(Lp(p=1, weight=0.25), iterations=6)
    >>> solver(ts.operators.Diagonal(torch.ones(1, 2)), torch.tensor([[1j, 0.1j]])).image.abs().round(decimals=3)
    tensor([[0.7500, 0.0000]])
    """

    is_unrollable = False
    _steps_per_check = 1

    def __init__(self, regularizer: Lp | GroupLp, **settings: Any) -> None:
        super().__init__(**{"gradient": "implicit", **settings})
        if type(regularizer) not in (Lp, GroupLp):
            raise InputError(
                f"major and minor cycles take an Lp or a GroupLp, not a {type(regularizer).__name__}; use IRLS"
            )
        self.regularizer = regularizer

    def first_image(self, problem: Problem) -> Tensor:
        return torch.zeros_like(problem.backprojection)

    def start(self, problem: Problem, image: Tensor) -> State:
        self._check(problem)
        weight, p = self._penalty(problem)
        level = (weight * reciprocal(self._gain(problem))) ** (1 / (2 - p))
        ones = torch.ones_like(problem.scale)
        heat = _WARM_HEAT * ones
        if image.any():
            image = image * (self._power(image) > per_item(level / 2, image) ** 2)
            normal_image = problem.normal(image)
            penalty = problem.total(self.regularizer.exact(image))
        else:  # sidelobes beyond the patch must not be taken for scatterers
            peak = 1 if problem.normalized else problem.peak(super().first_image(problem))
            heat = ratio(_FIRST_SHARE * peak * ones, level).clamp(_FIRST_HEAT, 1e3)
            normal_image = image
            penalty = 0 * ones
        objective = (problem.misfit(image, normal_image) + penalty).detach()
        return State(image, normal_image, objective, heat, _LEAST_DAMPING * ones, ones, ones)

    def step(self, problem: Problem, state: State) -> State:
        slope = problem.backprojection - state.normal_image
        trial, pixels = self._minor_cycles(problem, state, slope)
        normal_trial = problem.normal(trial)

        # Only the pixels that were visited can have changed.
        old, new, slope, predicted, target = _at(
            pixels, state.image, trial, slope, normal_trial, problem.backprojection
        )
        new_slope, move = target - predicted, new - old
        before, after = (self._cost(problem, each) for each in (old, new))
        rise = problem.total(after - before) - problem.inner(move, slope + new_slope) / 2
        is_undone = rise > _ROUNDING * torch.finfo(rise.dtype).eps * problem.total(before)
        size = torch.maximum(problem.inner(old, old), problem.inner(new, new))
        tightened = torch.where(state.heat > _COLD, state.damping, (4 * state.damping).clamp(_SAFE_DAMPING, 1e6))

        undoes_any = bool(is_undone.any())

        def kept(old: Tensor, new: Tensor) -> Tensor:
            return torch.where(per_item(is_undone, new), old, new) if undoes_any else new

        return State(
            image=kept(state.image, trial),
            normal_image=kept(state.normal_image, normal_trial),
            objective=kept(state.objective, state.objective + rise),
            heat=state.heat / _COOLING,
            damping=kept(tightened, (0.8 * state.damping).clamp(min=_LEAST_DAMPING)),
            moved=ratio(problem.inner(move, move), size).sqrt() + 0 * state.objective,
            imbalance=self._imbalance(problem, kept(old, new), kept(slope, new_slope)),
        )

    def change(self, problem: Problem, before: State, after: State) -> Tensor:
        """Of the trial, even if it was undone; and at least 1 while the penalty is not yet the one asked for."""
        is_warm = before.heat > torch.where(self._penalty(problem)[1] == 1, 1, _COLD)
        return torch.where(is_warm & (after.objective > 0), after.moved.clamp(min=1), after.moved)

    def optimality(self, problem: Problem, state: State, drift: Tensor) -> Tensor:
        return torch.maximum(state.imbalance, drift)

    def record(self, problem: Problem, state: State) -> dict[str, Tensor]:
        return {"objective": state.objective}

    def fixed_point(self, problem: Problem, state: State) -> State:
        """A step of reweighted least squares on the pixels that are not zero, with a diagonal in place of `AᴴA`."""
        is_kept, curvature = self._curvature(problem, state.image)
        slope = problem.backprojection - problem.normal(state.image) - curvature * state.image
        step = reciprocal(problem.normal.diagonal + curvature).detach()
        return state._replace(image=is_kept * (state.image + step * slope))

    def _minor_cycles(self, problem: Problem, state: State, slope: Tensor) -> tuple[Tensor, Tensor]:
        """The trial image, and per item the flat indices of the pixels visited, padded with -1."""
        images = state.image.cpu(), slope.cpu(), problem.shared("patch", lambda: _middle(problem))
        channels, count = math.prod(slope.shape[-problem.ndim : -2]), problem.scale.numel()
        numbers = torch.stack([*self._penalty(problem), state.heat, state.damping, state.moved])
        items = zip(
            *(each.detach().reshape(count, channels, *each.shape[-2:]) for each in images),
            *numbers.reshape(5, count).tolist(),
            strict=True,
        )
        trials, places = zip(*(_minor_cycle(_Item(*item)) for item in items), strict=True)
        indices = [each[:, 0] * slope.shape[-1] + each[:, 1] for each in places]
        pixels = torch.nn.utils.rnn.pad_sequence([*indices, indices[0].new_zeros(1)], True, -1)[:-1]
        trial = trials[0] if count == 1 else torch.stack(trials)
        pixels = pixels.reshape(*problem.batch_shape, *[1] * (problem.ndim - 2), -1)
        return trial.reshape(slope.shape).to(slope.device), pixels.to(slope.device)

    def _cost(self, problem: Problem, image: Tensor) -> Tensor:
        power = self._power(image)
        return (self.regularizer.weight() * power ** (self.regularizer.p() / 2)).expand(image.shape)

    def _curvature(self, problem: Problem, image: Tensor) -> tuple[Tensor, Tensor]:
        """Where the image is not zero, and there the penalty's gradient over the image."""
        power, p = self._power(image), self.regularizer.p()
        return power > 0, self.regularizer.weight() * p * torch.where(power > 0, power, 1) ** (p / 2 - 1)

    def _imbalance(self, problem: Problem, image: Tensor, slope: Tensor) -> Tensor:
        is_kept, curvature = self._curvature(problem, image)
        return imbalance(problem, is_kept * slope - curvature * image, curvature * image)

    def _penalty(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """Each item's weight and p."""
        ones = problem.shared("ones", lambda: per_item(torch.ones_like(problem.scale), problem.backprojection))
        weight, p = ((each() * ones).detach() for each in (self.regularizer.weight, self.regularizer.p))
        if weight.shape != ones.shape or p.shape != ones.shape:
            raise InputError(_UNFIT_PENALTY)
        return weight.reshape(problem.batch_shape), p.reshape(problem.batch_shape)

    def _check(self, problem: Problem) -> None:
        if problem.backprojection.is_meta:
            raise InputError("minor cycles run on the CPU, and a meta tensor has no values to take there; use IRLS")
        if not (is_stack_of_images(problem) if isinstance(self.regularizer, GroupLp) else problem.ndim == 2):
            raise InputError("major and minor cycles take an Lp on images, or a GroupLp on Stacked ones")

    def _power(self, image: Tensor) -> Tensor:
        power = squared_magnitude(image)
        return power.mean(-3, keepdim=True) if isinstance(self.regularizer, GroupLp) else power

    @staticmethod
    def _gain(problem: Problem) -> Tensor:
        return problem.normal.diagonal.detach().reshape(problem.batch_shape)


def _minor_cycle(item: _Item) -> tuple[Tensor, Tensor]:
    if not item.p <= 1:
        raise InputError(_UNFIT_PENALTY)
    down, across = (count // 2 for count in item.response.shape[-2:])
    gain = float(item.response[:, down, across].real.max())
    diagonal = gain * (1 + item.damping)
    if not gain > 0:
        return item.image, item.image.new_zeros(0, 2, dtype=torch.int64)
    # Bohman's taper keeps the patch positive definite. Sparing its middle is bolder, and converges sooner.
    flat = _FLAT if item.heat <= 1 and item.damping < _SAFE_DAMPING / 2 else 0.0
    patch = item.response * torch.outer(_taper(down, flat), _taper(across, flat)).to(item.response) / diagonal
    patch[:, down, across] = 1

    level = (item.weight / gain) ** (1 / (2 - item.p))
    p = item.p + (1 - item.p) * min(1, 2 * item.heat) * (item.heat > _COLD)
    weight = (level * max(1, item.heat)) ** (2 - p) * gain / diagonal
    threshold = minor_cycle.threshold_of(weight, p)
    # A pixel at the threshold would otherwise come and go for ever.
    hysteresis = _ENTRY_HYSTERESIS * (1 - p) * min(10, max(0, math.log(_COLD / (item.heat + 1e-30), _COOLING)))
    rounding = torch.finfo(patch.dtype).eps * level
    descent = minor_cycle.Descent(
        weight=weight,
        p=p,
        threshold=threshold,
        entry=threshold * (1 + hysteresis),
        precision=max(level * min(0.02, 0.2 * item.moved), rounding),
        relaxation=_RELAXATION if item.damping < 1 else 1.0,
        most_moves=max(minor_cycle.BAND * item.image.shape[-1] // 8, 1000),
    )
    places = minor_cycle.find_places(item.image, item.slope, _NEAR * threshold * diagonal)
    values = item.slope[:, places[:, 0], places[:, 1]] / diagonal
    return minor_cycle.descend(item.image, values, patch, places, descent), places


@torch.no_grad()
def _middle(problem: Problem) -> Tensor:
    """Of the response of `AᴴA` to a point, on the host."""
    response = point_response(problem.normal, problem.backprojection).cpu()
    for axis in (-2, -1):
        reach = min(_REACH, (response.shape[axis] - 1) // 2)
        response = response.index_select(axis, torch.arange(-reach, reach + 1, device="cpu") % response.shape[axis])
    return response


def _taper(reach: int, flat: float) -> Tensor:
    lags = ((torch.arange(-reach, reach + 1, device="cpu").abs() / (reach + 1) - flat) / (1 - flat)).clamp(min=0)
    return (1 - lags) * (math.pi * lags).cos() + (math.pi * lags).sin() / math.pi


def _at(pixels: Tensor, *images: Tensor) -> tuple[Tensor, ...]:
    """Each one's values at flat indices as one row of an image, and zero at -1."""
    indices = pixels.clamp(min=0).expand(*images[0].shape[:-2], -1)
    return (
        (torch.stack([each.flatten(-2).gather(-1, indices) for each in images]) * (pixels >= 0)).unsqueeze(-2).unbind()
    )
