"""The errors of a method on each of some examples."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchsar.core.autocast import in_full_precision
from torchsar.core.errors import InputError, require_count
from torchsar.core.reuse import reusing
from torchsar.learning.batching import batched
from torchsar.learning.datasets import Example
from torchsar.learning.items import as_dataset, example_of
from torchsar.learning.losses import require_on_grid, suited_to
from torchsar.learning.model import Model, method_of
from torchsar.learning.task import plan_for
from torchsar.linalg import squared_magnitude
from torchsar.methods.base import Method
from torchsar.pipeline.forming import Picture
from torchsar.pipeline.partition import Execution
from torchsar.pipeline.scoring import predict_hidden
from torchsar.pipeline.settings import PlanSettings

Row = dict[str, Any]
ERROR = "error_db"
_HIDDEN_SHARE = 0.25
_LEAST_ERROR, _DARKEST = 1e-30, 1e-6  # the second is of the peak power


def evaluate(model: Model, data: Any, *, baseline: Model | None = None, batch_size: int = 8, **keys: Any) -> list[Row]:
    """A row of metrics for each item of `data`, which is a dataset as for `fit`. `keys` are those of `reconstruct`.

    `error_db` is `‖image − truth‖² / ‖truth‖²`: of magnitudes if the truth is a power map, and of a hidden quarter of
    the data if there is none. With a truth there are also `magnitude_error_db`, `psnr_db` and the RMS `log_error_db` of
    the power. With a `baseline`, `difference_db` is the item's error less the baseline's. A model may be a method.

    >>> import torchsar as ts
    >>> truth = torch.ones(2, 2) * 1j
    >>> (row,) = evaluate("matched", [(ts.ComplexImage(1.1 * truth, 1.0, ts.Band()), truth)])
    >>> row["item"], round(row["error_db"])
    (0, -20)
    """
    dataset, settings, rows = as_dataset(data), PlanSettings.parse(keys), []
    with in_eval_mode(model, baseline), reusing():
        for first in range(0, len(dataset), require_count("batch_size", batch_size)):
            numbers = range(first, min(first + batch_size, len(dataset)))
            examples = [example_of(dataset[number]) for number in numbers]
            own = item_metrics(method_of(model), examples, settings)
            if baseline is not None:
                pairs = zip(own, item_metrics(method_of(baseline), examples, settings), strict=True)
                own = [row | {"difference_db": row[ERROR] - other[ERROR]} for row, other in pairs]
            rows += [{"item": number} | row for number, row in zip(numbers, own, strict=True)]
    return rows


@contextmanager
def in_eval_mode(*models: Model | None) -> Iterator[None]:
    """Without gradients or dropout. Afterwards each module is in the mode that it was in."""
    modes = {each: each.training for model in models if isinstance(model, nn.Module) for each in model.modules()}
    try:
        for each in modes:
            each.training = False
        with torch.no_grad():
            yield
    finally:
        for each, mode in modes.items():
            each.training = mode


@in_full_precision
def item_metrics(method: Method, examples: Sequence[Example], settings: PlanSettings) -> list[Row]:
    """In their order. Those that can share a solve also share its time."""
    if (estimate := method.gives().estimate) != "image":
        raise InputError(f"method {method.name!r} gives {estimate} and not an image, so it cannot be scored here")
    rows: dict[int, Row] = {}
    for places, example in batched(examples, method, settings):
        started, count = time.perf_counter(), len(places)
        if example.truth is None:
            plan, random = plan_for(example, method, settings), example.generators([settings.seed] * count)
            errors = [
                predict_hidden(plan, each, _HIDDEN_SHARE, random).errors for each in plan.partition.measurements()
            ]
            metrics = {ERROR: _decibels(torch.cat([each.reshape(count, -1) for each in errors], 1).mean(1))}
        else:
            metrics = _against_truth(picture_of(method, example, settings), example.truth, count)
        seconds = (time.perf_counter() - started) / count
        for index, place in enumerate(places):
            rows[place] = {name: float(each[index]) for name, each in metrics.items()} | {"seconds": seconds}
    return [rows[place] for place in range(len(examples))]


def picture_of(method: Method, example: Example, settings: PlanSettings) -> Picture:
    """The one that `reconstruct` gives."""
    return plan_for(example, suited_to(method, example, "log_power"), settings).run(Execution())


def _against_truth(picture: Picture, truth: Tensor, count: int) -> dict[str, Tensor]:
    """Over the pixels that were measured."""
    require_on_grid(truth, picture.power.shape)
    image, power, truth = (
        each.cpu().to(torch.promote_types(each.dtype, torch.float64))
        for each in (picture.solution.image, picture.power, truth)
    )
    is_known, truth = ~power.isnan(), truth.expand(power.shape)
    true_power = squared_magnitude(truth) if truth.is_complex() else truth

    def mean(values: Tensor) -> Tensor:
        return torch.where(is_known, values, math.nan).reshape(count, -1).nanmean(1)

    peak = true_power.reshape(count, -1).amax(1)
    floor = (_DARKEST * peak)[:, None].expand(-1, power.numel() // count).reshape(power.shape)
    has_phase = truth.is_complex() and image.shape == truth.shape
    of_magnitudes = mean(((image.abs() if has_phase else power.sqrt()) - true_power.sqrt()).square())
    return {
        ERROR: _decibels((mean(squared_magnitude(image - truth)) if has_phase else of_magnitudes) / mean(true_power)),
        "magnitude_error_db": _decibels(of_magnitudes / mean(true_power)),
        "psnr_db": -_decibels(of_magnitudes / peak),
        "log_error_db": mean(_decibels((power + floor) / (true_power + floor)).square()).sqrt(),
    }


def _decibels(ratios: Tensor) -> Tensor:
    return 10 * ratios.double().clamp(min=_LEAST_ERROR).log10()
