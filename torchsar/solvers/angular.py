"""Aspect responses as sparse sums of pulses, by the quasi-Newton method (Varshney, Çetin, Fisher and Willsky)."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsar.core.memory import require_memory
from torchsar.core.parameters import Range, Scalar, as_setting
from torchsar.dictionaries.angular import PULSE, AngularDictionary, require_pulse
from torchsar.linalg import squared_magnitude
from torchsar.linalg.batch import per_item
from torchsar.regularizers.lp import smoothed_power, smoothed_power_weight
from torchsar.solvers.driver import Solver, State, cooled_change
from torchsar.solvers.problem import Problem

WEIGHT = 0.05
K = 0.1
EPSILON = 1e-10
COOLING = 0.4
_FIRST_SMOOTHING = 1e-3
_RESUMED_SMOOTHING = 0.01  # of that


def pulse_gram(problem: Problem) -> Tensor:
    """(..., location, location, pulse): all of `AᴴA`, in complex128, since the systems built on it are stiff."""

    def build() -> Tensor:
        like = problem.backprojection
        probes = torch.eye(like.shape[-2], dtype=like.dtype, device=like.device)[..., None]
        return torch.stack([problem.normal(probe.expand_as(like)) for probe in probes], -2).to(torch.complex128)

    return problem.shared("gram", build)


class Angular(Solver[State]):
    """The base of solvers for `½‖y − AΦa‖² + weight · Σ (|a|² + ε)^(p/2)`, with one Φ of pulses per location.

    The operator maps responses (locations, pulses) to samples and couples the locations within each pulse only, as
    `AspectResponses` does. The pulses must be in azimuth order. `weight` is α/2 in Varshney et al., and `p` is k.
    """

    def __init__(
        self, pulse: str = PULSE, *, weight: Scalar = WEIGHT, p: Scalar = K, epsilon: Scalar = EPSILON, **settings: Any
    ) -> None:
        super().__init__(**settings)
        self.pulse = require_pulse(pulse)
        self.weight = as_setting("weight", weight)
        self.p = as_setting("p", p, Range(2))
        self.epsilon = as_setting("epsilon", epsilon)

    def curvature(self, coefficients: Tensor, smoothing: Tensor | float) -> Tensor:
        """Each coefficient's weight in the quadratic that majorizes the penalty."""
        weights = smoothed_power_weight(squared_magnitude(coefficients), self.p(), self.epsilon() + smoothing)
        return self.weight() * weights

    def objective(self, problem: Problem, responses: Tensor, coefficients: Tensor) -> Tensor:
        """The objective at the final smoothing."""
        penalty = self.weight() * smoothed_power(squared_magnitude(coefficients), self.p(), self.epsilon())
        return problem.misfit(responses, problem.normal(responses)) + problem.total(penalty).to(responses.real)


class _State(NamedTuple):
    responses: Tensor
    coefficients: Tensor
    smoothing: Tensor


class AngularIRLS(Angular[_State]):
    """The quasi-Newton iteration over every atom, in its dual form.

    The N(N+1)/2 atoms of a location span only N dimensions, so each step is one dense system with an unknown per
    location and pulse. The smoothing falls towards `epsilon` by `cooling` per step. With p = 2 and a small weight, one
    step gives the least-squares solution of least norm. `extras` holds the `coefficients`.

    >>> import torchsar as ts
    >>> operator = ts.operators.AspectResponses(ts.simulation.circular_aperture(pulses=4), [[0, 0]])
    >>> AngularIRLS(weight=1e-3)(operator, operator(torch.tensor([[0, 1j, 1j, 0]]))).image.abs().round(decimals=2)
    tensor([[0., 1., 1., 0.]])
    """

    def __init__(self, pulse: str = PULSE, *, cooling: Scalar = COOLING, **settings: Any) -> None:
        super().__init__(pulse, **settings)
        self.cooling = as_setting("cooling", cooling, Range(1, zero=True))

    def start(self, problem: Problem, image: Tensor) -> _State:
        what = "the quasi-Newton solver for {} locations and {} pulses".format(*image.shape[-2:])
        size = 16 * image.numel() * (4 * image.shape[-2] + 6) * image.shape[-1]
        require_memory(size, what, "use method.solver=search", image.device)
        shape = (*image.shape[:-1], *self._atoms(problem).input_shape)
        return _State(
            image, image.new_zeros(shape, dtype=torch.complex128), _FIRST_SMOOTHING * problem.peak(image) ** 2
        )

    def resume(self, first: _State, last: _State) -> _State:
        """Smoothed again, or coefficients at zero would stay there."""
        return last._replace(smoothing=_RESUMED_SMOOTHING * first.smoothing)

    def step(self, problem: Problem, state: _State) -> _State:
        """`a = WΦᵀu`, where `(AᴴA · ΦWΦᵀ + I) u = Aᴴy` and W is the inverse of the penalty's curvature."""
        atoms, target = self._atoms(problem), problem.backprojection.to(torch.complex128)
        variances = 1 / self.curvature(state.coefficients, per_item(state.smoothing, target))
        blocks = pulse_gram(problem)[..., None] * atoms.covariance(variances).unsqueeze(-4)
        system = blocks.transpose(-3, -2).flatten(-4, -3).flatten(-2)
        system = system + torch.eye(system.shape[-1], dtype=variances.dtype, device=system.device)
        dual = torch.linalg.solve_ex(system, target.flatten(-2)[..., None]).result.reshape(target.shape)
        coefficients = variances * atoms.adjoint(dual)
        return _State(atoms(coefficients).to(state.responses), coefficients, state.smoothing * self.cooling())

    def change(self, problem: Problem, before: _State, after: _State) -> Tensor:
        return cooled_change(problem, before.responses, after.responses, before.smoothing > self.epsilon())

    def record(self, problem: Problem, state: _State) -> dict[str, Tensor]:
        return {"objective": self.objective(problem, state.responses, state.coefficients)}

    def finish(self, problem: Problem, state: _State) -> tuple[Tensor, dict[str, Tensor]]:
        coefficients = problem.to_data_units(state.coefficients).to(state.responses)
        return problem.to_data_units(state.responses), {"coefficients": coefficients}

    def _atoms(self, problem: Problem) -> AngularDictionary:
        return problem.shared("atoms", lambda: AngularDictionary(problem.operator.input_shape[-1], self.pulse))
