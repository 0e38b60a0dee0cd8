"""The base of the methods with a regularization weight, and how they come by it."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Literal

import torch
from pydantic import SkipValidation
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.parameters import NON_NEGATIVE, Learned, Range, Scalar, as_setting, first_value
from torchsar.linalg.batch import per_image
from torchsar.measurements.base import Measurement
from torchsar.methods.base import Method, is_rule
from torchsar.methods.declarations import Choice, Tunable

Learnable = Annotated[Scalar, SkipValidation]
"""A number, or a `Learned`. The solver that takes it checks its range."""

Weight = Annotated[Scalar | Literal["scene", "clutter", "auto", "discrepancy"], SkipValidation]
"""A `Learnable`, or a rule: "scene" and "clutter" follow the background, and the other two search a path of weights."""


_LOOSEST_TOLERANCE = 0.03
_PATH_SHARE = 4  # a warm-started solve on the path takes at most this fraction of the steps


class IterativeMethod(Method):
    """A method whose solver iterates on a problem with a regularization weight."""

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

    def tunes(self) -> Mapping[str, Tunable | Choice]:
        return self._tunable_weight(1e-5, 0.3, 3.0, "image")

    def _tunable_weight(
        self, low: float, high: float, factor: float, warm_start: Literal["image", "state"], key: str = "weight"
    ) -> dict[str, Tunable]:
        trial = partial(self._trial_settings, from_image=warm_start == "image")
        exponent = "p" if "p" in type(self).model_fields else None
        return {
            key: Tunable(
                low, high, factor, warm_start=warm_start, trial=trial, noise=self._given_noise, exponent=exponent
            )
        }

    def _trial_settings(self, weight: float, from_image: bool) -> dict[str, Any]:
        self._require_normalized_search()
        has_depth = any(isinstance(value, Learned) and value.per_iteration for _, value in self)
        steps = self.iterations if has_depth else max(1, self.iterations // (_PATH_SHARE if from_image else 2))
        # A weight shifts the image by about its own size, so a solve need be no more exact than that.
        tolerance = max(self.tolerance or 0, min(3 * weight, _LOOSEST_TOLERANCE)) if from_image else self.tolerance
        return {"iterations": steps, "tolerance": tolerance}

    def _require_normalized_search(self) -> None:
        if not self.normalize:
            raise InputError("tune, weight=auto and weight=discrepancy search normalized weights; leave normalize on")

    def clutter_level(self, measurement: Measurement) -> Tensor:
        """The level that the weight "clutter" follows."""
        return self._of_problem(
            per_image(measurement.levels.clutter[..., 0, 0], measurement.operator.space_axes), measurement
        )

    def _floor(self, key: str, measurement: Measurement) -> Tensor:
        """The level that the rule "scene" follows for the weight under `key`."""
        return self._of_problem(measurement.floor, measurement)

    def _of_problem(self, level: Tensor, measurement: Measurement) -> Tensor:
        """From that of each channel."""
        return level

    def _follows_scene(self, key: str) -> bool:
        """Trained parameters are factors on the rule "clutter", so with them "scene" stands for that."""
        return is_rule(getattr(self, key), "scene") and not self._is_trained

    def weight_of(
        self,
        key: str,
        measurement: Measurement,
        multiple: float | Tensor,
        p: Scalar = 1.0,
        of_floor: float | None = None,
    ) -> Scalar:
        """The weight under `key`. For a rule, one with which an ℓp penalty cuts at a multiple of the rule's level.

        That is `multiple` for "clutter", and for "scene" too unless `of_floor` is given.
        """
        value = getattr(self, key)
        if not isinstance(value, str):
            as_setting(key, value, NON_NEGATIVE)  # so that an error names this key
            return value
        if value not in ("scene", "clutter"):
            rules = "scene, clutter, auto or discrepancy" if key in self.tunes() else "scene or clutter"
            raise InputError(f"{key} must be a number at least 0, or {rules}; got {value!r}")
        if not self.normalize:
            raise InputError(f"with normalize=false, {key} has the units of the data; give it as a number")
        if self._follows_scene(key):
            threshold = (of_floor or multiple) * self._floor(key, measurement)
        else:
            threshold = multiple * self.clutter_level(measurement)
        as_setting("p", p, Range(2))
        return threshold ** (2 - first_value(p))

    @property
    def _given_noise(self) -> float | None:
        return None if isinstance(self.noise, str) else self.noise

    def _has_value(self, key: str, value: object) -> bool:
        """As a plain number or null, and not as a tensor or a `Learned`."""
        return isinstance(getattr(self, key), float | int | None) and getattr(self, key) == value

    def _has_defaults(self, *keys: str) -> bool:
        return all(self._has_value(key, type(self).model_fields[key].default) for key in keys)

    @property
    def loop(self) -> dict[str, Any]:
        """The settings that every solver takes."""
        return self.pick("iterations", "tolerance", "normalize")


def grid_dependent_default(value: float) -> Tensor:
    """As a tensor, like a "clutter" weight, so that training learns a factor on it and not its value."""
    return torch.tensor(value, dtype=torch.float64, device="cpu")
