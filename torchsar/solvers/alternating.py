"""Sparse coefficients for the magnitude and a free phase, in turn (Samadi, Çetin and Masnadi-Shirazi)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsar.core.errors import require_count
from torchsar.core.parameters import NON_NEGATIVE, Range, Scalar, as_setting
from torchsar.dictionaries import Dictionary
from torchsar.dictionaries.base import Synthesis
from torchsar.kernels.ridge import Fit, ridge_step
from torchsar.linalg import Hermitian, phasor
from torchsar.linalg.batch import per_item
from torchsar.linalg.conjugate_gradient import linearized
from torchsar.regularizers.lp import smoothed_power, smoothed_power_weight
from torchsar.solvers.driver import Solver, cooled_change
from torchsar.solvers.irls import STEP_SIZE, STEP_SIZES, quasi_newton_step
from torchsar.solvers.problem import Problem

WEIGHT = 0.006
P = 0.6
PHASE_WEIGHT = 0.01
Q = 1.0
EPSILON = 1e-7
COOLING = 0.85
INNER_ITERATIONS = 10
_FIRST_SMOOTHING = 1e-3
_INERTIA = 0.1  # so that a pixel at zero keeps its first phase
_PIECE = 2**17


class State(NamedTuple):
    image: Tensor
    coefficients: Tensor
    phases: Tensor
    smoothing: Tensor
    normal_fit: Tensor  # AᴴA of the image that the coefficients give


class Alternating(Solver[State]):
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
        self,
        dictionary: Dictionary,
        *,
        weight: Scalar = WEIGHT,
        p: Scalar = P,
        phase_weight: Scalar = PHASE_WEIGHT,
        q: Scalar = Q,
        epsilon: Scalar = EPSILON,
        cooling: Scalar = COOLING,
        step_size: Scalar = STEP_SIZE,
        inner_iterations: int = INNER_ITERATIONS,
        **settings: Any,
    ) -> None:
        super().__init__(**settings)
        self.dictionary = dictionary
        self.weight = as_setting("weight", weight, NON_NEGATIVE)
        self.p = as_setting("p", p, Range(2))
        self.phase_weight = as_setting("phase_weight", phase_weight)
        self.q = as_setting("q", q, Range(2))
        self.epsilon = as_setting("epsilon", epsilon)
        self.cooling = as_setting("cooling", cooling, Range(1, zero=True))
        self.step_size = as_setting("step_size", step_size, STEP_SIZES)
        self.inner_iterations = require_count("inner_iterations", inner_iterations)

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
            analyze=atoms.adjoint,
            matrix=lambda magnitudes: (back * normal(phases * magnitudes)).real.contiguous(),
            diagonal=normal.diagonal[..., 0],
            target=(back * problem.backprojection).real,
            slope=(back * (problem.backprojection - state.normal_fit)).real,
        )
        ridge = self._weighted(problem, state, smoothed_power_weight)
        return ridge_step(fit, ridge, state.coefficients, self.step_size(), self.inner_iterations)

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
        return cooled_change(problem, before.image, after.image, before.smoothing > self.epsilon())

    def optimality(self, problem: Problem, state: State, drift: Tensor) -> Tensor:
        return drift

    def record(self, problem: Problem, state: State) -> dict[str, Tensor]:
        sparsity = problem.total(self._weighted(problem, state, smoothed_power))
        return {"objective": problem.misfit(state.image, state.normal_fit) + sparsity}

    def finish(self, problem: Problem, state: State) -> tuple[Tensor, dict[str, Tensor]]:
        coefficients = problem.to_data_units(state.coefficients)
        parts = {f"part_{name}": state.phases * part for name, part in self._atoms(problem).parts(coefficients).items()}
        return problem.to_data_units(state.image), {"coefficients": coefficients, **parts}

    def _atoms(self, problem: Problem) -> Synthesis:
        return problem.shared("atoms", lambda: self.dictionary.on(problem.operator.input_shape))

    def _weighted(self, problem: Problem, state: State, function: Callable[..., Tensor]) -> Tensor:
        """`function(α², p, ε)` times each coefficient's weight, in pieces that stay in a CPU's cache."""
        weight, atoms, coefficients = self.weight(), self._atoms(problem), state.coefficients
        per_row = weight[..., 0] if isinstance(weight, Tensor) and weight.ndim else weight
        p, epsilon = self.p(), self.epsilon() + per_item(state.smoothing, coefficients)
        return torch.cat(
            [
                function(piece.square(), p, epsilon) * (per_row * family.weight())
                for family, own in zip(atoms.families, coefficients.split(atoms.counts, -1), strict=True)
                for piece in own.split(_PIECE if own.is_cpu else own.shape[-1], -1)
            ],
            -1,
        )
