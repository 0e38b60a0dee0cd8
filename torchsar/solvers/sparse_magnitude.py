"""What the solvers share whose image is a free phase times a magnitude that is sparse in a dictionary."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchsar.core.errors import require_count
from torchsar.core.parameters import NON_NEGATIVE, Range, Scalar, as_setting
from torchsar.dictionaries import Dictionary
from torchsar.dictionaries.base import Synthesis
from torchsar.linalg.batch import per_item
from torchsar.solvers.driver import Solver, State
from torchsar.solvers.irls import STEP_SIZE, STEP_SIZES
from torchsar.solvers.problem import Problem

WEIGHT = 0.006
P = 0.6
EPSILON = 1e-7
COOLING = 0.85
INNER_ITERATIONS = 10
_PIECE = 2**17


class SparseMagnitude(Solver[State]):
    """Its state has the `image`, real `coefficients`, unit `phases`, and the `smoothing` that is added to ε."""

    def __init__(
        self,
        dictionary: Dictionary,
        *,
        weight: Scalar = WEIGHT,
        p: Scalar = P,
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
        self.epsilon = as_setting("epsilon", epsilon)
        self.cooling = as_setting("cooling", cooling, Range(1, zero=True))
        self.step_size = as_setting("step_size", step_size, STEP_SIZES)
        self.inner_iterations = require_count("inner_iterations", inner_iterations)

    def optimality(self, problem: Problem, state: Any, drift: Tensor) -> Tensor:
        return drift

    def finish(self, problem: Problem, state: Any) -> tuple[Tensor, dict[str, Tensor]]:
        coefficients = problem.to_data_units(state.coefficients)
        parts = {f"part_{name}": state.phases * part for name, part in self._atoms(problem).parts(coefficients).items()}
        return problem.to_data_units(state.image), {"coefficients": coefficients, **parts}

    def _atoms(self, problem: Problem) -> Synthesis:
        return problem.shared("atoms", lambda: self.dictionary.on(problem.operator.input_shape))

    def _is_cooling(self, smoothing: Tensor) -> Tensor:
        return (smoothing[..., None] > _per_row(self.epsilon()))[..., 0]

    def _weighted(
        self, problem: Problem, coefficients: Tensor, smoothing: Tensor, function: Callable[..., Tensor]
    ) -> list[Tensor]:
        """`function(α², p, ε)` times each coefficient's weight, in pieces that stay in a CPU's cache."""
        atoms, weight, p = self._atoms(problem), _per_row(self.weight()), _per_row(self.p())
        epsilon = _per_row(self.epsilon()) + per_item(smoothing, coefficients)
        return [
            function(piece.square(), p, epsilon) * (weight * family.weight())
            for family, own in zip(atoms.families, coefficients.split(atoms.counts, -1), strict=True)
            for piece in own.split(_PIECE if own.is_cpu else own.shape[-1], -1)
        ]


def _per_row(setting: Tensor | float) -> Tensor | float:
    """A setting that is shaped to broadcast against images, against vectors of coefficients."""
    return setting[..., 0] if isinstance(setting, Tensor) and setting.ndim else setting
