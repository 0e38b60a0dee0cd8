"""Sparse coefficients for the magnitude and a free phase, in turn (Samadi, Çetin and Masnadi-Shirazi)."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsar.core.parameters import Range, Scalar, as_setting
from torchsar.dictionaries import Dictionary
from torchsar.kernels.ridge import Fit, ridge_step
from torchsar.linalg import Hermitian, phasor
from torchsar.linalg.conjugate_gradient import linearized
from torchsar.regularizers.lp import smoothed_power, smoothed_power_weight
from torchsar.solvers.driver import cooled_change
from torchsar.solvers.irls import quasi_newton_step
from torchsar.solvers.problem import Problem
from torchsar.solvers.sparse_magnitude import SparseMagnitude

PHASE_WEIGHT = 0.01
Q = 1.0
_FIRST_SMOOTHING = 1e-3
_INERTIA = 0.1  # so that a pixel at zero keeps its first phase


class State(NamedTuple):
    image: Tensor
    coefficients: Tensor
    phases: Tensor
    smoothing: Tensor
    normal_fit: Tensor  # AᴴA of the image that the coefficients give


class Alternating(SparseMagnitude[State]):
    """Minimizes `½‖y − A diag(β) Φα‖² + weight · Σ (α² + ε)^(p/2)` with `|β| = 1`.

    The real coefficients α describe the magnitude in the dictionary Φ, and β carries the phase. Each step is one
    quasi-Newton step on α, equation (16), and one on β, equation (17), which relaxes the constraint to the penalty
    `½ phase_weight · Σ (|β|^q − 1)²`. β then returns to unit modulus, or it would grow to let α shrink. The smoothing
    starts large and falls towards `epsilon` by the factor `cooling` per step, so early mistakes do not freeze in.

    `extras` holds the `coefficients`, and each family's share of the image as `part_NAME`.

    >>> import torchsar as ts
    >>> solver = Alternating(ts.dictionaries.Spikes() + ts.dictionaries.Regions(), iterations=5)
    >>> sorted(solver(ts.operators.Diagonal(torch.ones(4, 4)), torch.ones(4, 4) * 1j).extras)
    ['coefficients', 'part_points', 'part_regions']
    """

    def __init__(
        self, dictionary: Dictionary, *, phase_weight: Scalar = PHASE_WEIGHT, q: Scalar = Q, **settings: Any
    ) -> None:
        super().__init__(dictionary, **settings)
        self.phase_weight = as_setting("phase_weight", phase_weight)
        self.q = as_setting("q", q, Range(2))

    def start(self, problem: Problem, image: Tensor) -> State:
        coefficients = image.real.new_zeros(*problem.batch_shape, *self._atoms(problem).input_shape)
        return State(
            image, coefficients, phasor(image), _FIRST_SMOOTHING * problem.peak(image) ** 2, torch.zeros_like(image)
        )

    def resume(self, first: State, last: State) -> State:
        """With the phases alone: atoms that a higher weight chose would stay, however badly they fit."""
        return first._replace(phases=phasor(last.image + _INERTIA * first.image))

    def step(self, problem: Problem, state: State) -> State:
        coefficients = self._coefficient_step(problem, state)
        magnitudes = self._atoms(problem)(coefficients)
        phases = phasor(self._phase_step(problem, magnitudes, state.phases))
        image = phases * magnitudes
        return State(image, coefficients, phases, state.smoothing * self.cooling(), problem.normal(image))

    def _coefficient_step(self, problem: Problem, state: State) -> Tensor:
        """Equation (16). The coefficients are real, so only the real part of the normal equations counts."""
        atoms, phases, normal = self._atoms(problem), state.phases, problem.normal
        back = phases.conj().resolve_conj()
        fit = Fit(
            synthesize=atoms,
            analyze=lambda magnitudes: [atoms.adjoint(magnitudes)],
            matrix=lambda magnitudes: (back * normal(phases * magnitudes)).real.contiguous(),
            diagonal=normal.diagonal[..., 0],
            target=(back * problem.backprojection).real,
            slope=(back * (problem.backprojection - state.normal_fit)).real,
        )
        ridge = torch.cat(self._weighted(problem, state.coefficients, state.smoothing, smoothed_power_weight), -1)
        return ridge_step(fit, [ridge], [state.coefficients], self.step_size(), self.inner_iterations)[0]

    def _phase_step(self, problem: Problem, magnitudes: Tensor, phases: Tensor) -> Tensor:
        """Equation (17), with the concave term of (18) on the right, where it cannot make the matrix indefinite."""
        normal = problem.normal
        pull = self.phase_weight() * self.q() * torch.ones_like(normal.diagonal)  # Λ₁ = Λ₂ = 1 at |β| = 1
        data = Hermitian(lambda beta: magnitudes * normal(magnitudes * beta), normal.diagonal * magnitudes.square())
        target = magnitudes * problem.backprojection + pull * phases
        matrix = data + Hermitian.of_diagonal(pull)
        with linearized(False):  # at a fixed point this solve still moves β, by just what the projection takes back
            return quasi_newton_step(matrix, target, phases, self.step_size(), -(-self.inner_iterations // 2), ndim=2)

    def change(self, problem: Problem, before: State, after: State) -> Tensor:
        return cooled_change(problem, before.image, after.image, self._is_cooling(before.smoothing))

    def record(self, problem: Problem, state: State) -> dict[str, Tensor]:
        sparsity = sum(
            each.sum(-1) for each in self._weighted(problem, state.coefficients, state.smoothing, smoothed_power)
        )
        return {"objective": problem.misfit(state.image, state.normal_fit) + sparsity}
