"""Methods that run one solver, and how they come by its weight."""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import torch
from pydantic import PrivateAttr, SkipValidation
from torch import Tensor

from torchsar.analysis import weight_paths
from torchsar.errors import InputError
from torchsar.linalg import squared_magnitude
from torchsar.linalg.batch import per_item, reciprocal
from torchsar.measurements.base import Measurement
from torchsar.measurements.images import ImageMeasurement
from torchsar.measurements.outside import without_outsiders
from torchsar.methods.base import Method
from torchsar.parameters import NON_NEGATIVE, Learned, Range, Scalar, as_setting, require_number
from torchsar.solvers import Solution, Solver
from torchsar.solvers.driver import Carry, Progress

Learnable = Annotated[Scalar, SkipValidation]
"""A number, or a `Learned`. The solver that takes it checks its range."""

Weight = Annotated[Scalar | Literal["clutter", "auto", "discrepancy"], SkipValidation]
"""A `Learnable`, or a rule: "clutter" follows the background, and the other two search a path of weights."""


_LOOSEST_TOLERANCE = 0.03
_PATH_SHARE = 4  # a warm-started solve on the path takes at most this fraction of the steps


class SolverMethod(Method):
    """A method that runs one solver."""

    _put_trained_parameters: Callable[[Solver], Solver] | None = PrivateAttr(None)
    _has_implicit_gradients: bool = PrivateAttr(False)

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(state)
        if (former := state["__pydantic_private__"].get("_adapt", _unchanged)) is not _unchanged:
            self._put_trained_parameters = former

    @property
    def is_trained(self) -> bool:
        """Whether any of its settings is learned."""
        return self._put_trained_parameters is not None or any(isinstance(each, Learned) for _, each in self)

    def isolated(self, measurement: Measurement) -> Measurement:
        return without_outsiders(measurement)

    def make_solver(self, measurement: Measurement) -> Solver:
        """The solver for these settings."""
        raise NotImplementedError

    def specimen(self) -> Solver:
        """Such a solver before there are data, to tell which settings it has."""
        return self.make_solver(ImageMeasurement.placeholder())

    def prepared_solver(self, measurement: Measurement) -> Solver:
        """That solver, with any trained parameters in it."""
        return self._with_trained_parameters(self.make_solver(measurement))

    def _with_trained_parameters(self, solver: Solver) -> Solver:
        return solver if self._put_trained_parameters is None else self._put_trained_parameters(solver)

    def solve(self, measurement: Measurement, progress: Progress | None) -> Solution:
        solver, start, scale = self.prepared_solver(measurement), measurement.start, measurement.scale
        known = {"adjoint": measurement.known_adjoint, "carry": measurement.carry}
        # A solver of the user's may lack these keywords.
        known = {key: value for key, value in known.items() if value is not None}
        return solver(measurement.operator, measurement.samples, start=start, scale=scale, progress=progress, **known)

    def adapted(self, adapt: Callable[[Solver], Solver], *, implicit: bool = False) -> Self:
        """This method, with `adapt` applied to each solver that it makes: how trained parameters get in.

        With `implicit`, only the solver's fixed point matters to them, and not its steps.
        """
        copy = self.model_copy()
        copy._put_trained_parameters, copy._has_implicit_gradients = adapt, implicit
        return copy


class IterativeMethod(SolverMethod):
    """One whose solver iterates on a problem with a regularization weight."""

    weight_path: ClassVar[tuple[float, float, float]] = (0.3, 1e-5, 3.0)
    """The highest and the lowest weight to search, and the factor between neighbours."""
    starts_warm: ClassVar[bool] = True
    """Whether a solve on the path starts from the last image. If not, its solver resumes from the last state."""

    weight: Weight = "clutter"
    """The main regularization weight."""
    noise: float | None = None
    """The noise power per sample, for `method.weight=discrepancy`."""
    iterations: int = 100
    """The most steps to take."""
    tolerance: float | None = 1e-3
    """Stop once a step changes the image by less than this, relative to its norm; null takes every step."""
    normalize: bool = True
    """Scale the problem so that weights are free of units."""

    @property
    def weight_is_chosen(self) -> bool:
        """Whether the weight is to come from a search."""
        return isinstance(self.weight, str) and self.weight in ("auto", "discrepancy")

    def choose_weight(self, measurement: Measurement, progress: Progress | None) -> tuple[Self, dict[str, Tensor]]:
        if not self.weight_is_chosen:
            return self, {}
        hides = self.weight == "auto"
        seen, judged = (
            measurement.hide(weight_paths.HIDDEN_SHARE, np.random.default_rng(measurement.seed))
            if hides
            else (measurement, measurement)
        )
        has_depth = any(isinstance(value, Learned) and value.per_iteration for _, value in self)
        steps = self.iterations if has_depth else max(1, self.iterations // (_PATH_SHARE if self.starts_warm else 2))
        seen = seen if self.starts_warm else replace(seen, carry=Carry())

        def error_at(weight: float) -> Tensor:
            nonlocal seen
            # A weight shifts the image by about its own size, so a solve need be no more exact than that.
            tolerance = (
                max(self.tolerance or 0, min(3 * weight, _LOOSEST_TOLERANCE)) if self.starts_warm else self.tolerance
            )
            image = (
                self.model_copy(update={"weight": weight, "iterations": steps, "tolerance": tolerance})
                .solve(seen, progress)
                .image
            )
            if self.starts_warm:
                # A gradient step revives the pixels that the higher weight removed; IRLS would keep them at zero.
                slope = seen.operator.adjoint(seen.samples) - seen.operator.normal(image)
                gain = seen.operator.max_gain(image)
                seen = seen.with_operator(seen.operator, image + slope * per_item(reciprocal(gain), slope))
            return judged.error(image)

        return self.along_path(error_at, judged.samples, judged.count)

    @torch.no_grad()
    def along_path(
        self, error_at: Callable[[float], Tensor], samples: Tensor, count: Tensor
    ) -> tuple[Self, dict[str, Tensor]]:
        """This method at the weight that its rule picks, from the relative error on `count` of these `samples`."""
        if not self.normalize:
            raise InputError(f"weight={self.weight} searches normalized weights; leave normalize on")
        weights = weight_paths.falling(*self.weight_path)
        if self.weight == "auto":
            path = weight_paths.best_predictor(lambda weight: self.per_problem(error_at(weight)), weights)
        elif self.noise is None:
            raise InputError("weight=discrepancy needs method.noise, the noise power per sample")
        else:
            signal = squared_magnitude(samples).sum((-2, -1)) / (count * require_number("noise", self.noise))
            path = weight_paths.discrepancy(lambda weight: self.per_problem(error_at(weight) * signal), weights)
        return self.model_copy(update={"weight": path.weight[..., None, None]}), path.extras

    def per_problem(self, values: Tensor) -> Tensor:
        """From one value per channel to one per problem."""
        return values

    def clutter_level(self, measurement: Measurement) -> Tensor:
        """The level that the weight "clutter" follows."""
        return measurement.levels.clutter

    def weight_of(self, key: str, measurement: Measurement, multiple: float | Tensor, p: Scalar = 1.0) -> Scalar:
        """The weight under `key`. For "clutter", one with which an ℓp penalty cuts at `multiple` times its level."""
        value = getattr(self, key)
        if not isinstance(value, str):
            as_setting(key, value, NON_NEGATIVE)  # so that an error names this key
            return value
        if value != "clutter":
            rules = "clutter, auto or discrepancy" if key == "weight" else "clutter"
            raise InputError(f"{key} must be a number at least 0, or {rules}; got {value!r}")
        if not self.normalize:
            raise InputError(f"with normalize=false, {key} has the units of the data; give it as a number")
        exponent = as_setting("p", p, Range(2))
        return (multiple * self.clutter_level(measurement)) ** (
            2 - (p.initial if isinstance(p, Learned) else exponent())
        )

    @property
    def loop(self) -> dict[str, Any]:
        """The settings that every solver takes."""
        return self.pick("iterations", "tolerance", "normalize")


def _unchanged(solver: Solver) -> Solver:
    """Methods that were saved by `torch.save` in the first release name this."""
    return solver


def grid_dependent_default(value: float) -> Tensor:
    """As a tensor, like a "clutter" weight, so that training learns a factor on it and not its value."""
    return torch.tensor(value, dtype=torch.float64, device="cpu")
