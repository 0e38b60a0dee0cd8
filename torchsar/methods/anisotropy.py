"""Anisotropy characterization: how each scatterer's response changes with aspect."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from torchsar.core.errors import InputError
from torchsar.data.source import Source, require_pulses
from torchsar.dictionaries.angular import PULSE
from torchsar.geometry import Geometry
from torchsar.io.tables import read_table
from torchsar.measurements.aspects import AspectMeasurement
from torchsar.measurements.base import Measurement
from torchsar.measurements.settings import MeasurementSettings
from torchsar.methods.declarations import Choice, Gives, Needs, TrainingTraits, Tunable
from torchsar.methods.iterative import IterativeMethod, Learnable, Weight
from torchsar.operators.aspect import AspectResponses, as_locations
from torchsar.products import Curve, PerTile
from torchsar.products.responses import Responses
from torchsar.solvers import AngularIRLS, GraphSearch, Problem, Solution, Solver, angular, graph_search
from torchsar.solvers.driver import Progress
from torchsar.solvers.response_refit import refit
from torchsar.solvers.solution import solution_on

_FULL_SOLVER_PULSES, _FULL_SOLVER_UNKNOWNS = 100, 600
_LEAST_SQUARES_RIDGE = 1e-6
_LEAST_WEIGHT = 1e-4
_LEAST_NOISE = 1e-10
_FEWEST_TO_REFIT = 8


class Anisotropy(IterativeMethod):
    """Each scatterer's response over the whole aperture, as a few pulses from a dictionary of all widths and shifts."""

    name = "anisotropy"

    locations: Path | list[list[float]] | None = None
    """[[x, y], ...] in metres, or a CSV file of them; null finds them in a wide-angle image."""
    max_scatterers: PositiveInt = 20
    """The most locations to find."""
    image_width: PositiveFloat = 5.0
    """Degrees in each sub-aperture of that image."""
    pulse: Literal["rectangular", "hamming", "triangle", "raised_triangle", "gaussian"] = PULSE  # type: ignore[assignment]
    """The shape of the atoms."""
    solver: Literal["auto", "quasi_newton", "search", "least_squares"] = "auto"
    """`auto` takes `quasi_newton` for small problems and `search` for large ones."""
    weight: Weight = "clutter"
    """The sparsity weight: α/2 in Varshney et al. `clutter` follows what no response at these locations can explain."""
    p: Learnable = angular.K
    """The exponent of the penalty, in (0, 2]: their k."""
    epsilon: Learnable = angular.EPSILON
    """The final smoothing ε."""
    iterations: int = 100
    """The most steps of `quasi_newton`. The search ends by itself, and heeds neither this nor `tolerance`."""
    levels: int = graph_search.LEVELS
    """Rows in each guiding graph of the search."""
    atoms: int = graph_search.ATOMS
    """The most atoms that the search, or the refit, gives one location."""
    refit: bool | Literal["auto"] = "auto"
    """Fit the responses again with flashes of other shapes too; `auto` does unless a solver or a weight is given."""

    def needs(self) -> Needs:
        return Needs(pulses=True, measurement=self._measure)

    def gives(self) -> Gives:
        extras = {"responses": Responses(), "locations": PerTile(), "azimuth": Curve(), "measured": Curve()}
        return Gives(extras=extras | {"coefficients": PerTile()}, estimate="responses")

    def tunes(self) -> Mapping[str, Tunable | Choice]:
        weight = self._tunable_weight(1e-4, 3.0, 5.0, "state")["weight"]
        # A warm start keeps the few atoms of a higher weight, and so flatters a low one.
        weight = replace(weight, warm_start=None, splits=3) if self.tune else weight
        return {"weight": weight, "p": Choice((0.1, 0.5)), "refit": Choice((False, True))}

    def solve(self, measurement: Measurement, progress: Progress | None) -> Solution:
        """The solution's `image` is the responses, which the measurement then puts on its grid.

        They are solved for on the host: the systems are small, and far too stiff for single precision.
        """
        assert isinstance(measurement, AspectMeasurement)
        operator, samples = measurement.operator, measurement.samples.cpu()
        solver = _on_host(self.solver_for(operator, samples))
        solution = solver(operator, samples, progress=progress, carry=measurement.carry)
        responses = solution.image
        if self._refits():
            responses = self._refitted(operator, samples, responses, measurement.data.geometry)
        solution = solution_on(replace(solution, image=responses), measurement.samples.device)
        extras = {"locations": measurement.locations, "azimuth": measurement.azimuth, "responses": solution.image}
        if not (is_measured := measurement.data.present.any(-1)).all():
            extras["measured"] = is_measured
        return replace(solution, extras=solution.extras | extras)

    def _measure(self, source: Source, settings: MeasurementSettings) -> AspectMeasurement:
        given = read_table(self.locations, "xy", 2) if isinstance(self.locations, Path) else self.locations
        data, locations = require_pulses(source, "method 'anisotropy'"), None if given is None else as_locations(given)
        return AspectMeasurement.of(data, settings, locations, self.max_scatterers, self.image_width)

    def _trial_settings(self, weight: float, from_image: bool) -> dict[str, Any]:
        self._require_normalized_search()
        return {} if self.tune else {"refit": False}

    def _refits(self) -> bool:
        if self.refit != "auto":
            return self.refit
        follows_noise = isinstance(self.weight, str) and self.weight == "clutter"
        return self.solver == "auto" and follows_noise and self._put_trained_parameters is None

    def _refitted(self, operator: AspectResponses, samples: Tensor, responses: Tensor, geometry: Geometry) -> Tensor:
        problem = Problem(operator, samples.to(torch.complex128))
        noise = _noise(problem, operator)
        if noise is None or len(geometry.azimuth.unique()) < _FEWEST_TO_REFIT:
            if self.refit is True:
                raise InputError(f"refit needs more frequencies than locations, and {_FEWEST_TO_REFIT} angles or more")
            return responses
        guess = problem.to_data_units(responses, -1)
        fitted = refit(problem, guess, noise + _LEAST_NOISE, geometry, self.pulse, self.atoms)
        return problem.to_data_units(fitted).to(responses)

    def solver_for(self, operator: AspectResponses, samples: Tensor) -> Solver:
        """The solver for these settings and a problem of this size."""
        if self.solver == "least_squares":
            return AngularIRLS(self.pulse, weight=_LEAST_SQUARES_RIDGE, p=2, iterations=1, tolerance=2)
        if isinstance(self.weight, str) and self.weight != "clutter":
            raise InputError(f"weight must be a number above 0, clutter, auto or discrepancy; got {self.weight!r}")
        weight = _noise_weight(operator, samples, self.normalize) if isinstance(self.weight, str) else self.weight
        settings = {"weight": weight, **self.pick("p", "epsilon", "normalize")}
        count, pulses = operator.input_shape
        small = pulses <= _FULL_SOLVER_PULSES and count * pulses <= _FULL_SOLVER_UNKNOWNS
        is_trained = self._put_trained_parameters is not None
        if self.solver == "search" or (self.solver == "auto" and not (small or is_trained)):
            return GraphSearch(self.pulse, **settings, **self.pick("levels", "atoms"))
        return self._with_trained_parameters(AngularIRLS(self.pulse, **(settings | self.loop)))

    def _training_traits(self) -> TrainingTraits:
        return TrainingTraits(template_solver=self._template_solver)

    def _template_solver(self) -> Solver:
        if self.solver in ("search", "least_squares"):
            raise InputError(f"solver={self.solver} has nothing to train; use quasi_newton")
        weight = torch.ones((), device="cpu") if isinstance(self.weight, str) else self.weight
        return AngularIRLS(self.pulse, weight=weight, **self.pick("p", "epsilon"), **self.loop)


class _HostSetting(nn.Module):
    """A setting that may be a parameter on an accelerator, to which its gradient goes back."""

    def __init__(self, setting: nn.Module) -> None:
        super().__init__()
        self.setting = setting

    def forward(self) -> Tensor | float:
        value = self.setting()
        return value.cpu() if isinstance(value, Tensor) else value


def _on_host(solver: Solver) -> Solver:
    for name, setting in list(solver.named_children()):
        solver.add_module(name, _HostSetting(setting))
    return solver


def _noise(problem: Problem, operator: AspectResponses) -> Tensor | None:
    """Per sample, from what free responses leave over. With no more frequencies than locations they leave nothing."""
    count, pulses = operator.input_shape
    present = operator.mask.expand(*problem.batch_shape, *operator.output_shape).sum(-1)
    spare = (present - count).clamp(min=0).sum(-1).to(problem.scale.device)
    if (spare < pulses / 2).any():
        return None
    gram = angular.pulse_gram(problem).movedim(-1, -3)
    free = (torch.linalg.pinv(gram, rtol=1e-9, hermitian=True) @ problem.backprojection.mT[..., None])[..., 0].mT
    return 2 * problem.misfit(free, problem.normal(free)) / spare


def _noise_weight(operator: AspectResponses, samples: Tensor, normalize: bool) -> Tensor | float:
    """An atom must explain more than the best of all atoms would find in noise."""
    problem = Problem(operator, samples.to(torch.complex128), normalize)
    noise, (count, pulses) = _noise(problem, operator), operator.input_shape
    if noise is None:
        if not normalize:
            raise InputError("with normalize=false and so few frequencies, give weight as a number")
        return angular.WEIGHT
    floor = _LEAST_WEIGHT * problem.peak(problem.backprojection) ** 2 / problem.normal.diagonal[..., 0, 0]
    return torch.maximum(noise * math.log(count * pulses**2 + 1), floor)[..., None, None]
