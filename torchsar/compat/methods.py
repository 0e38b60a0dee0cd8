"""What released programs may call on a method, or override, though the pipeline now reads its declarations.

The pipeline is imported where it is used, since it is often what is importing the methods.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from importlib import import_module
from typing import Any

import torch

from torchsar.core.parameters import require_number
from torchsar.io.migrations import former_settings
from torchsar.linalg import squared_magnitude
from torchsar.methods import iterative
from torchsar.methods.base import Method, scales_of, searched_keys
from torchsar.methods.registry import METHODS
from torchsar.methods.training import adapted, training_traits


class _OfEveryMethod:
    def splits(self: Any) -> bool:
        needs = _declared(self, "needs")
        return not (needs.whole_aperture or needs.joint_channels or needs.measurement)

    def working_images(self: Any) -> int:
        return _declared(self, "needs").working_images

    def isolated(self: Any, measurement: Any) -> Any:
        from torchsar.corrections.margin import find_outsiders

        outsiders = find_outsiders(measurement) if self.needs().corrections else None
        return outsiders.removed_from(measurement) if outsiders else measurement

    def choose_weight(self: Any, measurement: Any, progress: Any) -> Any:
        from torchsar.tuning.search import tune

        return tune(self, measurement, progress)[:2]

    def calibration(self: Any, measurement: Any) -> Any:
        from torchsar.pipeline.forming import calibration

        return calibration(self, measurement)

    def form_image(self: Any, measurement: Any, progress: Any) -> Any:
        from torchsar.pipeline.forming import restored

        method, choice = self.choose_weight(measurement, progress)
        solution, _ = restored(method, measurement, method.solve(measurement, progress))
        return replace(solution, extras=solution.extras | choice | self.calibration(measurement))

    def apply(self: Any, measurement: Any, progress: Any) -> Any:
        return self.form_image(measurement, progress)

    def settled(self: Any, measurement: Any, progress: Any) -> Any:
        return self.choose_weight(measurement, progress)

    def run(self: Any, data: Any, setup: Any) -> Any:
        from torchsar.data.source import as_source
        from torchsar.pipeline.partition import Execution, Whole

        return Whole(as_source(data), self, setup).form(Execution())

    def preview(self: Any, result: Any) -> Any:
        from torchsar.pipeline.result import view_of

        return type(result)._preview.__wrapped__(result, view_of(result).grey_scale())

    def panels(self: Any, result: Any) -> Any:
        return type(result)._panels.__wrapped__(result)

    def tables(self: Any, result: Any) -> Any:
        return type(result)._tables.__wrapped__(result)


class _OfSolverMethods:
    @property
    def is_trained(self: Any) -> bool:
        return self._is_trained

    def adapted(self: Any, adapt: Any, *, implicit: bool = False) -> Any:
        return adapted(self, adapt, implicit=implicit)

    def prepared_solver(self: Any, measurement: Any) -> Any:
        return self._with_trained_parameters(self.make_solver(measurement))

    def specimen(self: Any) -> Any:
        return _declared(self, "_training_traits").template_solver()


class _OfIterativeMethods:
    @property
    def weight_is_chosen(self: Any) -> bool:
        return "weight" in searched_keys(self)

    def per_problem(self: Any, values: Any) -> Any:
        return values.mean() if self.needs().joint_channels else values

    @torch.no_grad()
    def along_path(self: Any, error_at: Any, samples: Any, count: Any) -> Any:
        from torchsar.tuning import paths

        self._require_normalized_search()
        weights = paths.falling(*self.weight_path)
        if self.weight == "auto":
            path = paths.best_predictor(lambda weight: self.per_problem(error_at(weight)), weights)
        else:
            signal = squared_magnitude(samples).sum((-2, -1)) / (count * require_number("noise", self.noise))
            path = paths.discrepancy(lambda weight: self.per_problem(error_at(weight) * signal), weights)
        return self.model_copy(update={"weight": path.weight[..., None, None]}), path.extras("weight")


def add_former_members(module: Any) -> None:
    for kind in METHODS.values():
        default, members = kind(), _members(_OfEveryMethod)
        constants: dict[str, Any] = {
            "kept_images": default.needs().kept_images,
            "images_a_grid": default.gives().estimate == "image",
        }
        if training_traits(default).template_solver is not None:
            members |= _members(_OfSolverMethods)
        if weight := scales_of(default).get("weight"):
            members |= _members(_OfIterativeMethods)
            constants["weight_path"] = weight.high, weight.low, weight.factor
            constants["starts_warm"] = weight.warm_start == "image"
        kind.__class_vars__.update(constants)
        for name, value in (members | constants).items():
            setattr(kind, name, value)
        for name, amend in _AMENDMENTS.items():
            setattr(kind, name, _amended(getattr(kind, name), amend))
    module.Anisotropy.characterize = lambda self, data, options: self.run(data, options)

    Method.__setstate__ = _restoring(Method.__setstate__)  # type: ignore[method-assign]
    vars(iterative)["_unchanged"] = _unchanged
    module.__all__ += ["Reconstruction", "reconstruct"]
    module.__getattr__ = _of_the_pipeline


def released_base(method: Method) -> Any:
    """The method of torchsar's that a user's class derives from; None for those themselves, and for other classes."""
    return next((kind for kind in type(method).__mro__[1:] if kind in METHODS.values()), None)


def overrides(method: Method, *names: str) -> bool:
    """Whether a user's subclass has its own version of any of these former members."""
    base = released_base(method)
    return bool(base) and any(
        getattr(type(method), name, None) is not getattr(base, name, None) for name in names if hasattr(base, name)
    )


def _members(mixin: type) -> dict[str, Any]:
    return {name: value for name, value in vars(mixin).items() if not name.startswith("_")}


def _declared(method: Any, name: str) -> Any:
    """A declaration as torchsar's own class makes it."""
    return getattr(released_base(method) or type(method), name).__wrapped__(method)


def _amended(declare: Any, amend: Callable[[Any, Any], Any]) -> Any:
    @wraps(declare)
    def declare_with_overrides(method: Method) -> Any:
        return amend(method, declare(method)) if released_base(method) else declare(method)

    return declare_with_overrides


def _amend_needs(method: Any, needs: Any) -> Any:
    return replace(
        needs,
        whole_aperture=not method.splits(),
        working_images=method.working_images(),
        kept_images=method.kept_images,
    )


def _amend_tunes(method: Any, tunes: Any) -> Any:
    if not overrides(method, "weight_path", "starts_warm"):
        return tunes
    from torchsar.tuning import paths

    high, _, factor = method.weight_path
    low = paths.falling(*method.weight_path)[-1]  # that release rounded the number of steps
    return {**tunes, **method._tunable_weight(low, high, factor, "image" if method.starts_warm else "state")}


def _amend_traits(method: Any, traits: Any) -> Any:
    return replace(traits, template_solver=method.specimen) if overrides(method, "specimen") else traits


_AMENDMENTS = {"needs": _amend_needs, "tunes": _amend_tunes, "_training_traits": _amend_traits}


def _restoring(restore: Any) -> Any:
    def restore_whole(self: Any, state: dict[Any, Any]) -> None:
        """What an earlier release saved lacks the later keys, which take their defaults, or what it did then."""
        defaults = {name: field.default for name, field in type(self).model_fields.items() if not field.is_required()}
        defaults |= former_settings(self.name)
        private = {name: each.get_default() for name, each in self.__private_attributes__.items()}
        saved = dict(state["__pydantic_private__"] or {})
        if (adapt := saved.get("_adapt", _unchanged)) is not _unchanged:
            saved["_put_trained_parameters"] = adapt
        private |= {name: value for name, value in saved.items() if name in private}
        restore(self, state | {"__dict__": defaults | state["__dict__"], "__pydantic_private__": private})

    return restore_whole


def _unchanged(solver: Any) -> Any:
    """The methods that 3507541 saved name this."""
    return solver


def _of_the_pipeline(name: str) -> Any:
    if name not in ("Reconstruction", "reconstruct"):
        raise AttributeError(f"module 'torchsar.methods' has no attribute {name!r}")
    return getattr(import_module("torchsar"), name)
