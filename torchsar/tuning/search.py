"""Choosing the settings that are `auto` or `discrepancy`, for any method that declares them tunable."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.parameters import require_number
from torchsar.linalg import squared_magnitude
from torchsar.linalg.batch import per_item, reciprocal
from torchsar.measurements.base import Measurement
from torchsar.methods.base import Method, searched_keys
from torchsar.methods.declarations import Tunable
from torchsar.products import Curve, Product, Scalar
from torchsar.products.search_curve import SearchCurve
from torchsar.solvers.driver import Carry, Progress
from torchsar.tuning import paths


class Tuned(NamedTuple):
    """A method with a value for each setting that was searched, and the record of the search."""

    method: Method
    extras: dict[str, Tensor]
    products: dict[str, Product]


def tune(method: Method, measurement: Measurement, progress: Progress | None) -> Tuned:
    """Search the settings one after another. Each batch item gets values of its own."""
    rules = {key: getattr(method, key) for key in searched_keys(method)}
    tuned, tunables = Tuned(method, {}, {}), method.tunes()
    for index, (key, rule) in enumerate(rules.items()):
        later = {each: (tunables[each].low * tunables[each].high) ** 0.5 for each in list(rules)[index + 1 :]}
        path = _search(tuned.method.model_copy(update=later), key, tunables[key], rule, measurement, progress)
        curve = SearchCurve(key, by_noise=rule == "discrepancy", reported=True)
        products = {key: Scalar(reported=True), f"{key}_path": Curve(reported=True), f"{key}_curve": curve}
        chosen = tuned.method.model_copy(update={key: path.weight[..., None, None]})
        tuned = Tuned(chosen, tuned.extras | path.extras(key), tuned.products | products)
    return tuned


@torch.no_grad()
def _search(
    method: Method, key: str, tunable: Tunable, rule: str, measurement: Measurement, progress: Progress | None
) -> paths.Path:
    seen = judged = measurement
    if rule == "auto":
        seen, judged = measurement.hide(paths.HIDDEN_SHARE, np.random.default_rng(measurement.seed))
    if tunable.warm_start == "state":
        seen = replace(seen, carry=Carry())

    def error_at(value: float, unit: Tensor | float = 1.0) -> Tensor:
        nonlocal seen
        image = method.model_copy(update={key: value, **tunable.trial(value)}).solve(seen, progress).image
        if tunable.warm_start == "image":
            seen = seen.with_operator(seen.operator, _after_gradient_step(seen, image))
        errors = judged.error(image) * unit
        return errors.mean() if method.needs().joint_channels else errors

    values = [each for each in paths.falling(tunable.high, tunable.low, tunable.factor) if each > 0.999 * tunable.low]
    if rule == "auto":
        return paths.best_predictor(error_at, values)
    if tunable.noise is None:
        raise InputError(f"{key}=discrepancy needs the noise power per sample: method.noise, or your Tunable's noise")
    noise = require_number("noise", tunable.noise) * measurement.noise_gain
    signal = squared_magnitude(judged.samples).sum((-2, -1)) / (judged.count * noise)
    return paths.discrepancy(lambda value: error_at(value, signal), values)


def _after_gradient_step(measurement: Measurement, image: Tensor) -> Tensor:
    """The step revives the pixels that a higher weight removed; IRLS would keep them at zero."""
    operator = measurement.operator
    slope = operator.adjoint(measurement.samples) - operator.normal(image)
    return image + slope * per_item(reciprocal(operator.max_gain(image)), slope)
