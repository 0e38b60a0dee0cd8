"""The forms that are unrolled with a denoiser: half-quadratic splitting, plug-and-play ADMM, and primal-dual."""

from functools import partial
from typing import Any, Literal, NamedTuple, get_args

import torch
from torch import Tensor

from torchsar.core.errors import require_count, unknown
from torchsar.core.parameters import Range, Scalar, as_setting
from torchsar.linalg import Hermitian, conjugate_gradient
from torchsar.linalg.batch import per_item, reciprocal
from torchsar.linalg.hermitian import add_product
from torchsar.regularizers.base import Regularizer, require_regularizer
from torchsar.regularizers.by_autograd import proximal_step
from torchsar.solvers.driver import Solver, State, relative_change
from torchsar.solvers.implicit import attach_inverse
from torchsar.solvers.problem import Problem

InnerGradient = Literal["unrolled", "implicit"]

COUPLING, INNER_ITERATIONS = 0.5, 3
PRIMAL_STEP, DUAL_STEP = 2.0, 0.5


class Splitting(Solver[State]):
    """Its steps take turns between the data and the regularizer's proximal step."""

    def __init__(self, regularizer: Regularizer, **settings: Any) -> None:
        super().__init__(**settings)
        self.regularizer = require_regularizer(regularizer)

    def first_image(self, problem: Problem) -> Tensor:
        return problem.backprojection * per_item(reciprocal(problem.max_gain), problem.backprojection)

    def change(self, problem: Problem, before: Any, after: Any) -> Tensor:
        """Of both variables, since an image may stay at zero while the other grows."""
        return torch.maximum(*(relative_change(problem, before[part], after[part]) for part in (0, 1)))

    def optimality(self, problem: Problem, state: Any, drift: Tensor) -> Tensor:
        return drift


class _WithDataStep(Splitting[State]):
    def __init__(
        self,
        regularizer: Regularizer,
        *,
        coupling: Scalar = COUPLING,
        inner_iterations: int = INNER_ITERATIONS,
        inner_gradient: InnerGradient = "unrolled",
        **settings: Any,
    ) -> None:
        super().__init__(regularizer, **settings)
        self.coupling = as_setting("coupling", coupling)
        self.inner_iterations = require_count("inner_iterations", inner_iterations)
        if inner_gradient not in get_args(InnerGradient):
            raise unknown("inner_gradient", inner_gradient, get_args(InnerGradient))
        self.inner_gradient = inner_gradient

    def _weight(self, problem: Problem) -> Tensor:
        """μ, in the units of `AᴴA`."""
        diagonal = problem.normal.diagonal
        return self.coupling() * problem.shared("unit", lambda: torch.where(diagonal > 0, diagonal, 1))

    def _fitted(self, problem: Problem, anchor: Tensor, start: Tensor) -> Tensor:
        """`(AᴴA + μ)⁻¹ (Aᴴy + μ · anchor)`, by conjugate gradients."""
        coupling = Hermitian.of_diagonal(self._weight(problem))
        target = add_product(problem.backprojection, coupling, anchor)
        solve = partial(
            conjugate_gradient, problem.normal + coupling, iterations=self.inner_iterations, ndim=problem.ndim
        )
        if self.inner_gradient == "unrolled" or self.gradient == "implicit":
            return solve(target, start=start)
        with torch.no_grad():
            image = solve(target, start=start)
        # Only the residual's derivative counts, so a constant AᴴA is left out of it.
        is_learned = problem.shared("learned", lambda: problem.normal(image).requires_grad)
        return attach_inverse(solve, image, target - (problem.normal + coupling if is_learned else coupling)(image))


class HalfQuadraticState(NamedTuple):
    image: Tensor
    denoised: Tensor


class HalfQuadratic(_WithDataStep[HalfQuadraticState]):
    """Minimizes `½‖y − Ax‖² + ½ μ ‖x − z‖² + regularizer(z)` by turns. With a network it is MoDL (Aggarwal et al.).

    μ is `coupling` times the mean diagonal of `AᴴA`, and the data step is `inner_iterations` of conjugate gradients.
    The image is x, and `extras["denoised"]` is z. Both approach the solution of `ProximalGradient` as μ grows.

    `inner_gradient="implicit"` takes the data step's gradient by another such solve, as MoDL does. That records no
    inner step, and is exact as far as they converge.

    >>> import torchsar as ts
    >>> solver = HalfQuadratic(ts.regularizers.Lp(p=1, weight=0.25), coupling=1.0)
    >>> solver(ts.operators.Diagonal(torch.ones(1, 2)), torch.tensor([[1j, 0.1j]])).image.abs()
    tensor([[0.7500, 0.0500]])
    """

    def start(self, problem: Problem, image: Tensor) -> HalfQuadraticState:
        return HalfQuadraticState(image, image)

    def step(self, problem: Problem, state: HalfQuadraticState) -> HalfQuadraticState:
        denoised = proximal_step(self.regularizer, state.image, 1 / self._weight(problem), state.denoised)
        return HalfQuadraticState(self._fitted(problem, denoised, state.image), denoised)

    def finish(self, problem: Problem, state: HalfQuadraticState) -> tuple[Tensor, dict[str, Tensor]]:
        return problem.to_data_units(state.image), {"denoised": problem.to_data_units(state.denoised)}


class PlugAndPlayState(NamedTuple):
    image: Tensor
    dual: Tensor
    fitted: Tensor


class PlugAndPlayADMM(_WithDataStep[PlugAndPlayState]):
    """Minimizes `½‖y − Ax‖² + regularizer(x)` by ADMM, with a denoiser in place of the proximal step if there is one.

    The penalty parameter is `coupling` times the mean diagonal of `AᴴA` (Venkatakrishnan, Bouman and Wohlberg).

    >>> import torchsar as ts
    >>> solver = PlugAndPlayADMM(ts.regularizers.Lp(p=1, weight=0.25))
    >>> solver(ts.operators.Diagonal(torch.ones(1, 2)), torch.tensor([[1j, 0.1j]])).image.abs()
    tensor([[0.7500, 0.0000]])
    """

    def start(self, problem: Problem, image: Tensor) -> PlugAndPlayState:
        return PlugAndPlayState(image, torch.zeros_like(image), image)

    def step(self, problem: Problem, state: PlugAndPlayState) -> PlugAndPlayState:
        fitted = self._fitted(problem, state.image - state.dual, state.fitted)
        image = proximal_step(self.regularizer, fitted + state.dual, 1 / self._weight(problem), state.image)
        return PlugAndPlayState(image, state.dual + fitted - image, fitted)


class PrimalDualState(NamedTuple):
    image: Tensor
    dual: Tensor
    """`Aᴴ` of the dual variable, which is all that the steps need of it."""
    lookahead: Tensor


class PrimalDual(Splitting[PrimalDualState]):
    """Minimizes `½‖y − Ax‖² + regularizer(x)` by Chambolle and Pock's steps, each of which applies `AᴴA` once.

    `step_size` is in units of `1 / ‖AᴴA‖`. Convergence is certain while `step_size · dual_step ≤ 1` and the
    `extrapolation` is 1.

    >>> import torchsar as ts
    >>> solver = PrimalDual(ts.regularizers.Lp(p=1, weight=0.25))
    >>> solver(ts.operators.Diagonal(torch.ones(1, 2)), torch.tensor([[1j, 0.1j]])).image.abs()
    tensor([[0.7500, 0.0000]])
    """

    def __init__(
        self,
        regularizer: Regularizer,
        *,
        step_size: Scalar = PRIMAL_STEP,
        dual_step: Scalar = DUAL_STEP,
        extrapolation: Scalar = 1.0,
        **settings: Any,
    ) -> None:
        super().__init__(regularizer, **settings)
        self.step_size, self.dual_step = as_setting("step_size", step_size), as_setting("dual_step", dual_step)
        self.extrapolation = as_setting("extrapolation", extrapolation, Range(2, zero=True))

    def start(self, problem: Problem, image: Tensor) -> PrimalDualState:
        return PrimalDualState(image, torch.zeros_like(image), image)

    def step(self, problem: Problem, state: PrimalDualState) -> PrimalDualState:
        step = self.step_size() * per_item(reciprocal(problem.max_gain), state.image)
        misfit = problem.normal(state.lookahead) - problem.backprojection
        dual = (state.dual + self.dual_step() * misfit) / (1 + self.dual_step())
        image = proximal_step(self.regularizer, state.image - step * dual, step, state.image)
        return PrimalDualState(image, dual, image + self.extrapolation() * (image - state.image))
