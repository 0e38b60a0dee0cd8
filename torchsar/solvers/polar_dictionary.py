"""Sparse coefficients for the magnitude and a free phase, in one Gauss–Newton step."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsar.core.parameters import NON_NEGATIVE, Scalar, as_setting
from torchsar.dictionaries import Dictionary
from torchsar.kernels.ridge import Fit, ridge_step
from torchsar.linalg import phasor
from torchsar.linalg.batch import per_item
from torchsar.regularizers.lp import cut_size, smoothed_power, smoothed_power_weight
from torchsar.solvers.driver import cooled_change
from torchsar.solvers.momentum import ahead, distance_to_go
from torchsar.solvers.problem import Problem
from torchsar.solvers.sparse_magnitude import SparseMagnitude

COOLING = 0.4
INNER_ITERATIONS = 8
_FIRST_SMOOTHING = 4.0  # times the square of the size at which the penalty cuts a coefficient
_LEAST_STIFFNESS = 0.1  # of the diagonal of AᴴA
_FAINTEST = 1e-4  # of the peak
# In pixel weights. With these, noise of 3e-5 on Gotcha's samples moves the magnitudes by 0.2%, and not by 3%.
_SOFT_TURN, _PIXEL_SMOOTHING = 1.5, 0.5
_ROUNDING = 10.0  # times eps, of the penalty


class State(NamedTuple):
    image: Tensor
    coefficients: Tensor
    phases: Tensor
    smoothing: Tensor
    normal_image: Tensor
    penalty: Tensor
    next_coefficients: Tensor  # with the next two, where momentum starts the next step
    next_magnitudes: Tensor
    next_phases: Tensor
    magnitudes: Tensor
    steps: Tensor
    descents: Tensor  # steps since the objective last rose


class PolarDictionary(SparseMagnitude[State]):
    """Minimizes `Alternating`'s objective plus `pixel_weight · Σ |x|`, and converges where that drifts.

    Without the last term a magnitude can rise at no cost, while the phases move the surplus out of the measured band.
    Each step moves the coefficients and turns each pixel along its circle at once. Steps have momentum, which starts
    again whenever the objective rises.

    >>> import torchsar as ts
    >>> solver = PolarDictionary(ts.dictionaries.Spikes(), weight=0.2, p=1, pixel_weight=0.05)
    >>> solver(ts.operators.Diagonal(torch.ones(1, 2)), torch.tensor([[1j, 0.1j]])).image.abs().round(decimals=2)
    tensor([[0.7500, 0.0000]])
    """

    def __init__(
        self,
        dictionary: Dictionary,
        *,
        pixel_weight: Scalar = 0.0,
        cooling: Scalar = COOLING,
        inner_iterations: int = INNER_ITERATIONS,
        **settings: Any,
    ) -> None:
        super().__init__(dictionary, cooling=cooling, inner_iterations=inner_iterations, **settings)
        self.pixel_weight = as_setting("pixel_weight", pixel_weight, NON_NEGATIVE)

    def start(self, problem: Problem, image: Tensor) -> State:
        coefficients = image.real.new_zeros(*problem.batch_shape, *self._atoms(problem).input_shape)
        nothing, phases, zeros = torch.zeros_like(image), phasor(image), torch.zeros_like(problem.scale)
        cut = cut_size(self.weight() / problem.normal.diagonal, self.p())
        return State(
            image=nothing,
            coefficients=coefficients,
            phases=phases,
            smoothing=_FIRST_SMOOTHING * problem.total(cut * torch.ones_like(nothing.real[..., :1, :1])).square(),
            normal_image=nothing,
            penalty=zeros,
            next_coefficients=coefficients,
            next_magnitudes=nothing.real,
            next_phases=phases,
            magnitudes=nothing.real,
            steps=zeros,
            descents=zeros,
        )

    def step(self, problem: Problem, state: State) -> State:
        coefficients, magnitudes, phases = self._gauss_newton(problem, state)
        image, smoothing = phases * magnitudes, state.smoothing * self.cooling()
        normal_image = problem.normal(image)
        with torch.no_grad():
            penalty = self._penalty(problem, coefficients, magnitudes, smoothing)
            slope = torch.lerp(normal_image, state.normal_image, 0.5) - problem.backprojection
            rise = problem.inner(image - state.image, slope) + penalty - state.penalty
            # Cooling raises the penalty by itself.
            has_risen = (rise > _ROUNDING * torch.finfo(rise.dtype).eps * penalty) & ~self._is_cooling(state.smoothing)
            descents = (state.descents + 1).masked_fill_(has_risen, 0)
        next_coefficients, next_magnitudes, next_phases = ahead(
            descents, (coefficients, state.coefficients), (magnitudes, state.magnitudes), (phases, state.phases)
        )
        return State(
            image=image,
            coefficients=coefficients,
            phases=phases,
            smoothing=smoothing,
            normal_image=normal_image,
            penalty=penalty,
            next_coefficients=next_coefficients,
            next_magnitudes=next_magnitudes,
            next_phases=phasor(next_phases),
            magnitudes=magnitudes,
            steps=state.steps + 1,
            descents=descents,
        )

    def _gauss_newton(self, problem: Problem, state: State) -> tuple[Tensor, Tensor, Tensor]:
        """The next coefficients, magnitudes and phases. With the phases taken out, real is outwards."""
        atoms, normal, start = self._atoms(problem), problem.normal, state.next_coefficients
        magnitudes, phases, back = state.next_magnitudes, state.next_phases, state.next_phases.conj().resolve_conj()
        slope = back * (problem.backprojection - normal(phases * magnitudes))
        faintest = problem.shared("faintest", lambda: _FAINTEST * problem.peak(self.first_image(problem)))
        pull = self.pixel_weight()
        # Before the first step there is no magnitude, and the matched filter's stands for it.
        is_empty = per_item(state.steps == 0, magnitudes)
        size = torch.where(is_empty, slope.real / normal.diagonal, magnitudes).abs() + per_item(faintest, magnitudes)
        outwards = pull / (size + _PIXEL_SMOOTHING * pull / normal.diagonal)
        # A circle bends away from its tangent, against the data's pull.
        sideways = torch.add(slope.real.abs() / size, normal.diagonal, alpha=_LEAST_STIFFNESS).flatten(-2)
        fit = Fit(
            synthesize=lambda coefficients, turns: torch.complex(atoms(coefficients), turns.unflatten(-1, atoms.shape)),
            analyze=lambda image: [atoms.adjoint(image.real.contiguous()), image.imag.contiguous().flatten(-2)],
            matrix=lambda move: torch.addcmul(outwards * move.real, back, normal(phases * move)),
            diagonal=normal.diagonal[..., 0],
            target=back * problem.backprojection,
            slope=slope - outwards * magnitudes,
        )
        ridges = torch.cat(self._weighted(problem, start, state.smoothing, smoothed_power_weight), -1), sideways
        starts = start, torch.zeros_like(sideways)
        coefficients, turns = ridge_step(fit, ridges, starts, self.step_size(), self.inner_iterations)
        moved = fit.synthesize(coefficients, turns)
        # Atoms may add up to a negative magnitude, and a turn must not jump where they pass through zero.
        softness = per_item(faintest, size) + _SOFT_TURN * pull / normal.diagonal
        turn = torch.complex(moved.real.square() + softness.square(), moved.imag * moved.real)
        return coefficients, moved.real, phases * phasor(turn)

    def _penalty(self, problem: Problem, coefficients: Tensor, magnitudes: Tensor, smoothing: Tensor) -> Tensor:
        """That on the pixels is rounded near zero, as the one whose majorizer a step takes."""
        pull, size = self.pixel_weight(), magnitudes.abs()
        knee = _PIXEL_SMOOTHING * pull / problem.normal.diagonal + torch.finfo(size.dtype).tiny
        on_pixels = problem.total(pull * (size - knee * ((size + knee).log() - knee.log())))
        return on_pixels + sum(
            each.sum(-1) for each in self._weighted(problem, coefficients, smoothing, smoothed_power)
        )

    def fixed_point(self, problem: Problem, state: State) -> State:
        """A step with no momentum."""
        magnitudes = self._atoms(problem)(state.coefficients)
        here = state._replace(
            next_coefficients=state.coefficients, next_magnitudes=magnitudes, next_phases=phasor(state.phases)
        )
        coefficients, magnitudes, phases = self._gauss_newton(problem, here)
        return state._replace(image=phases * magnitudes, coefficients=coefficients, phases=phases)

    def change(self, problem: Problem, before: State, after: State) -> Tensor:
        return cooled_change(problem, before.image, after.image, self._is_cooling(before.smoothing))

    def optimality(self, problem: Problem, state: State, drift: Tensor) -> Tensor:
        return distance_to_go(drift, state.steps, state.descents)

    def record(self, problem: Problem, state: State) -> dict[str, Tensor]:
        return {"objective": problem.misfit(state.image, state.normal_image) + state.penalty}
