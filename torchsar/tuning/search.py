"""Choosing settings from the data, for any method that declares them: all under `tune`, or those that are `auto`."""

import math
import warnings
from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsar.core.errors import InputError, ModelWarning
from torchsar.core.parameters import require_number
from torchsar.linalg import squared_magnitude
from torchsar.linalg.batch import per_image
from torchsar.measurements.base import Measurement
from torchsar.methods.base import Method, scales_of, searched_keys
from torchsar.methods.declarations import Tunable
from torchsar.products import Curve, Product, Scalar
from torchsar.products.search_curve import SearchCurve
from torchsar.products.search_record import SEARCH, SearchRecord
from torchsar.solvers.driver import Progress, part_of
from torchsar.tuning import paths
from torchsar.tuning.pattern import MOST_TRIALS, PatternSearch, Trial
from torchsar.tuning.space import Point, Space
from torchsar.tuning.trials import Trials

_HIDDEN_SHARE = 0.2
_ENOUGH_HIDDEN = 4000  # samples
_FLAT = 1.02  # hidden errors within this factor cannot be told apart


class Tuned(NamedTuple):
    """A method with a value for each setting that was searched, and the record of the search."""

    method: Method
    extras: dict[str, Tensor]
    products: dict[str, Product]


@torch.no_grad()
def tune(method: Method, measurement: Measurement, progress: Progress | None) -> Tuned:
    """Each batch item gets values of its own."""
    return (_all_together if method.tune else _one_by_one)(method, measurement, progress)


def _all_together(method: Method, measurement: Measurement, progress: Progress | None) -> Tuned:
    space, main = Space.of(method), next(iter(scales_of(method).values()), None)
    method = method.model_copy(update={"tune": False})
    splits, like, turns = _splits(method, measurement, main), measurement.samples.real, count()
    shape = () if method.needs().joint_channels else like.shape[:-2]
    options = {key: each.values for key, each in space.choices.items() if not each.is_numeric}
    record = SearchRecord(tuple(space.keys), options, measurement.operator.space_axes)

    def extras_of(points: Sequence[Point]) -> dict[str, Tensor]:
        numbers = like.new_tensor([record.numbers(each) for each in points]).reshape(*shape, -1)
        return dict(zip(space.keys, numbers.unbind(-1), strict=True))

    def scored(points: Sequence[Point]) -> list[Trial]:
        settings = {**record.settings(extras_of(points)), **(main.trial(main.low) if main else {})}
        is_cold = any(points[0][key] != search.best[0].point[key] for key in record.options)
        most = MOST_TRIALS * len(splits)
        scores = [each.score(settings, part_of(progress, min(next(turns), most - 1), most), is_cold) for each in splits]
        errors = torch.stack(scores).reshape(len(splits), len(points), -1)
        variances = torch.stack(list(map(Trials.variance, splits, scores))).view_as(errors)
        figures = errors.mean((0, 2)).nan_to_num(math.inf), variances.sum((0, 2)).sqrt() / errors[:, 0].numel()
        return [Trial(*each) for each in zip(points, *torch.stack(figures).tolist(), strict=True)]

    def keep(problems: Sequence[bool]) -> None:
        for each in splits:
            each.keep(problems)

    search = PatternSearch(space, math.prod(shape), scored, keep)
    search.run()
    _warn_of_doubts(search)
    table = like.new_full((len(search.trials), MOST_TRIALS, len(space.keys) + 1), math.nan)
    for rows, own in zip(table, search.trials, strict=True):
        rows[: len(own)] = like.new_tensor([[*record.numbers(each.point), each.error] for each in own])
    table[..., -1] = 10 * table[..., -1].log10()
    extras = extras_of([each.point for each in search.best])
    return Tuned(
        method.model_copy(update=record.settings(extras)),
        extras | {SEARCH: table.reshape(*shape, *table.shape[1:])},
        {**dict.fromkeys(space.keys, Scalar()), SEARCH: record},
    )


def _splits(method: Method, measurement: Measurement, main: Tunable | None) -> list[Trials]:
    random = np.random.default_rng(measurement.seed)
    needed = math.ceil(_ENOUGH_HIDDEN / (_HIDDEN_SHARE * measurement.samples.shape[-2:].numel()))
    times = min(main.splits, needed) if main else 1
    return [Trials(method, *measurement.hide_singly(_HIDDEN_SHARE, random), main) for _ in range(times)]


def _warn_of_doubts(search: PatternSearch) -> None:
    doubts: dict[str, int] = {}
    for best, trials in zip(search.best, search.trials, strict=True):
        edges = search.space.edges(best.point)
        main = next(iter(search.space.scales), None)
        if min(1.0, max(each.error for each in trials)) <= _FLAT * best.error:
            doubt = (
                "the hidden error is flat, so it says little of which settings are best; the defaults may serve better"
            )
        elif main in edges:
            doubt = (
                f"the best {main} is at the {edges[main]} edge of its range, {best.point[main]:g}; try one beyond it"
            )
        else:
            continue
        doubts[doubt] = doubts.get(doubt, 0) + 1
    for doubt, times in doubts.items():
        where = f"in {times} of {len(search.best)} problems, " * (len(search.best) > 1)
        warnings.warn(f"method.tune: {where}{doubt}", ModelWarning, stacklevel=2)


def _one_by_one(method: Method, measurement: Measurement, progress: Progress | None) -> Tuned:
    rules = {key: getattr(method, key) for key in searched_keys(method)}
    tuned, tunables = Tuned(method, {}, {}), scales_of(method)
    for index, (key, rule) in enumerate(rules.items()):
        later = {each: (tunables[each].low * tunables[each].high) ** 0.5 for each in list(rules)[index + 1 :]}
        path = _along_path(tuned.method.model_copy(update=later), key, tunables[key], rule, measurement, progress)
        curve = SearchCurve(key, by_noise=rule == "discrepancy", reported=True)
        products = {key: Scalar(reported=True), f"{key}_path": Curve(reported=True), f"{key}_curve": curve}
        chosen = tuned.method.model_copy(update={key: per_image(path.weight, measurement.operator.space_axes)})
        tuned = Tuned(chosen, tuned.extras | path.extras(key), tuned.products | products)
    return tuned


def _along_path(
    method: Method, key: str, tunable: Tunable, rule: str, measurement: Measurement, progress: Progress | None
) -> paths.Path:
    random = np.random.default_rng(measurement.seed)
    seen, judged = measurement.hide(_HIDDEN_SHARE, random) if rule == "auto" else (measurement, measurement)
    trials = Trials(method, seen, judged, tunable)

    def error_at(value: float, unit: Tensor | float = 1.0) -> Tensor:
        errors = trials.score({key: value, **tunable.trial(value)}, progress) * unit
        trials.keep()
        return errors.mean() if method.needs().joint_channels else errors

    values = [each for each in paths.falling(tunable.high, tunable.low, tunable.factor) if each > 0.999 * tunable.low]
    if rule == "auto":
        return paths.best_predictor(error_at, values)
    if tunable.noise is None:
        raise InputError(f"{key}=discrepancy needs the noise power per sample: method.noise, or your Tunable's noise")
    noise = require_number("noise", tunable.noise) * measurement.noise_gain
    signal = squared_magnitude(measurement.samples).sum((-2, -1)) / (measurement.count * noise)
    return paths.discrepancy(lambda value: error_at(value, signal), values)
