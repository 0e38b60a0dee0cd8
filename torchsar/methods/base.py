"""The contract of a method."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

from pydantic import PrivateAttr, ValidationInfo, ValidatorFunctionWrapHandler, field_validator, model_validator
from torch import Tensor

from torchsar.core.devices import require_same_device
from torchsar.core.errors import InputError, unknown
from torchsar.core.parameters import Learned
from torchsar.core.settings import Settings
from torchsar.linalg import squared_magnitude
from torchsar.measurements.base import Measurement
from torchsar.measurements.images import ImageMeasurement
from torchsar.methods.declarations import Choice, Gives, Needs, TrainingTraits, Tunable
from torchsar.solvers import Solution, Solver
from torchsar.solvers.driver import Progress

SEARCH_RULES = ("auto", "discrepancy")


class Method(Settings):
    """The base of a method: its settings as typed fields with defaults, and either `make_solver` or `solve`.

    Each field is a keyword of `reconstruct` and a key under `method`. A `float` field also takes a tensor or a
    `Learned`, and `auto` if `tunes` names it. Tiles, sub-apertures, sweeps, `compare` and training need no more code.
    In Python, a field with the name of one of the plan's keys, such as `seed`, is set on an instance.

    >>> import torchsar as ts
    >>> class Ridge(Method):
    ...     name = "ridge"
    ...     weight: float = 1.0
    ...     def make_solver(self, measurement):
    ...         return ts.solvers.IRLS(ts.regularizers.Lp(p=2, weight=self.weight))
    >>> image = ts.ComplexImage([[3j]], spacing=1.0, bands=ts.Band())
    >>> round(ts.reconstruct(image, Ridge(), weight=0.25).image.imag.item(), 2)
    2.0
    """

    name: ClassVar[str]
    """In reports and file names; by default the class's own in lower case, unless it inherits one."""

    tune: bool | list[str] = False
    """Choose from the data the settings that it declares and that are at their defaults, or those in this list."""

    _put_trained_parameters: Callable[[Solver], Solver] | None = PrivateAttr(None)
    _has_implicit_gradients: bool = PrivateAttr(False)

    def needs(self) -> Needs:
        """What it asks of the data and of the pipeline."""
        return Needs()

    def gives(self) -> Gives:
        """What its solution holds."""
        return Gives()

    def tunes(self) -> Mapping[str, Tunable | Choice]:
        """The settings that `tune` searches, by name, with the main weight first. A `Tunable` may be `auto` too."""
        return {}

    def make_solver(self, measurement: Measurement) -> Solver:
        """The solver for these settings. Training learns that solver's own settings."""
        raise InputError(f"method {self.name!r} must define make_solver or solve")

    def solve(self, measurement: Measurement, progress: Progress | None) -> Solution:
        """The image for which `measurement.operator(image) ≈ measurement.samples`. By default it runs the solver.

        Leading axes are independent problems. The measurement also has the `grid`, and the matched filter's image as
        `reference`. Without a solver, return `Solution.direct(image)`; training then learns what `tunes` names.
        If `progress` is not None, `progress(done, most)` moves the bar.
        """
        measurement = measurement.with_joint_channels() if self.needs().joint_channels else measurement
        solver = self._with_trained_parameters(self.make_solver(measurement))
        require_same_device(solver, measurement.samples, is_solver=True)
        known = {"adjoint": measurement.known_adjoint, "carry": measurement.carry}
        # A solver of the user's may lack these keywords.
        known = {key: value for key, value in known.items() if value is not None}
        start, scale = measurement.start, measurement.scale
        return solver(measurement.operator, measurement.samples, start=start, scale=scale, progress=progress, **known)

    def power(self, solution: Solution) -> Tensor:
        """The power map of a solution."""
        return solution.extras["power"] if self.gives().mean_power else squared_magnitude(solution.image)

    @property
    def _is_trained(self) -> bool:
        return self._put_trained_parameters is not None or any(isinstance(each, Learned) for _, each in self)

    def _with_trained_parameters(self, solver: Solver) -> Solver:
        return solver if self._put_trained_parameters is None else self._put_trained_parameters(solver)

    def _added_by_enhance(self, channels: Sequence[str]) -> dict[str, Any]:
        """The settings with which it gives more of complex data whose channels have these names."""
        return {}

    def _training_traits(self) -> TrainingTraits:
        if type(self).make_solver is Method.make_solver:
            return TrainingTraits(template_solver=None)
        return TrainingTraits(template_solver=lambda: self.make_solver(ImageMeasurement.placeholder()))

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if not hasattr(cls, "name") and not cls.__module__.startswith("torchsar.methods."):
            cls.name = cls.__name__.lower()

    @field_validator("*", mode="wrap")
    @classmethod
    def _admit_tensors_and_rules(cls, value: Any, check: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
        is_number = cls.model_fields[str(info.field_name)].annotation is float
        return (
            value
            if is_number and (isinstance(value, Tensor | Learned) or is_rule(value, *SEARCH_RULES))
            else check(value)
        )

    @field_validator("tune", mode="before")
    @classmethod
    def _require_flag_or_names(cls, value: Any) -> Any:
        is_names = isinstance(value, list | tuple) and value and all(isinstance(each, str) for each in value)
        if not (isinstance(value, bool) or is_names):
            raise InputError(f"method.tune must be true, false, or a list of settings such as [weight]; got {value!r}")
        return value

    @model_validator(mode="after")
    def _require_sound(self) -> Self:
        require_declarations(self)
        for key, value in self:
            if (
                is_rule(value, *SEARCH_RULES)
                and type(self).model_fields[key].annotation is float
                and key not in scales_of(self)
            ):
                raise InputError(f"method.{key} cannot be {value}, since {self.name!r} does not tune it; give a number")
        for key in self.tune if isinstance(self.tune, list) else ():
            if key not in self.tunes():
                raise unknown(f"setting of {self.name!r} to tune:", key, self.tunes())
        return self


def require_declarations(method: Method) -> None:
    """Raise unless `needs`, `gives` and `tunes` return what they should."""
    own, tunes = type(method).__name__, method.tunes()
    for name, kind in (("needs", Needs), ("gives", Gives)):
        if not isinstance(getattr(method, name)(), kind):
            raise InputError(f"{own}.{name} must return a ts.methods.{kind.__name__}")
    if not (isinstance(tunes, Mapping) and all(isinstance(each, Tunable | Choice) for each in tunes.values())):
        raise InputError(
            f"{own}.tunes must map the names of settings to ts.methods.Tunable(low, high) or Choice(values)"
        )
    for key in set(tunes) - set(type(method).model_fields):
        raise unknown(f"setting in {own}.tunes:", key, type(method).model_fields)
    for key in scales_of(method):
        if type(method).model_fields[key].annotation is int:
            raise InputError(f"{own}.{key} is an integer, and a Tunable gives floats; declare a ts.methods.Choice")


def scales_of(method: Method) -> dict[str, Tunable]:
    """The settings that it tunes over a range."""
    return {key: each for key, each in method.tunes().items() if isinstance(each, Tunable)}


def searched_keys(method: Method) -> list[str]:
    """The settings that are to come from a path of their own."""
    return [key for key in scales_of(method) if is_rule(getattr(method, key), *SEARCH_RULES)]


def is_rule(value: object, *rules: str) -> bool:
    """Whether a setting, which may be a tensor, is one of these words."""
    return isinstance(value, str) and value in rules
