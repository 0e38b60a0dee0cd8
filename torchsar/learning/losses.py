"""Losses in dB, one per example, each free of the example's scale so that bright and dim scenes count alike."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import huber_loss

from torchsar.core.errors import InputError
from torchsar.core.filters import box_mean, local_maxima, wide_mean
from torchsar.core.tensors import cast_like
from torchsar.data import ComplexImage, Data
from torchsar.learning.covariance_losses import covariance_error, split_look_error
from torchsar.learning.datasets import Example
from torchsar.linalg import magnitude, squared_magnitude
from torchsar.linalg.batch import ratio
from torchsar.measurements.base import Measurement
from torchsar.measurements.measured import Measured
from torchsar.methods.base import Method
from torchsar.methods.training import training_traits
from torchsar.metrics.split_look import expected_intensity, speckle_loss
from torchsar.pipeline.forming import within_grid
from torchsar.pipeline.plan import Plan
from torchsar.pipeline.scoring import predict_hidden
from torchsar.solvers.learned_dedr import Estimate
from torchsar.solvers.speckle import LOG_BIAS

Loss = Literal["complex", "magnitude", "log_power", "power", "hidden", "split_look"]
OwnLoss = Callable[[Tensor, Tensor], Tensor]
_DB_PER_NEPER = 10 / math.log(10)
_DARKEST = 1e-6  # of the peak power
_KNEE = 2.0  # nepers by which a map may fall short before the cost stops growing exponentially
_SQUARED_SHARE = 0.6
_CLEAR_POINT = 14.0  # times the clutter in its resolution cell, which speckle never reaches
_FALSE_POINT = 2.0
_POINT_WEIGHT = 7.0
_COVERAGE, _INTERVAL_WEIGHT = 0.9, 0.7
# The most that a pixel of a point counts, and its brightest.
_POINT_INTERVAL_WEIGHT, _PEAK_INTERVAL_WEIGHT = 20.0, 150.0
_STAGE_GROWTH = 1.4  # each stage counts this much more than the one before


def score(
    plan: Plan, measurement: Measurement, example: Example, loss: Loss, hidden_share: float, seeds: Sequence[int]
) -> Tensor:
    """The loss of each channel or batch item. `hidden` and `split_look` need no truth."""
    if (estimate := plan.method.gives().estimate) != "image":
        return _error_of_extra(plan, measurement, estimate, example.truth)
    if loss == "hidden":
        return _in_db(predict_hidden(plan, measurement, hidden_share, example.generators(seeds)).errors)
    if plan.partition.is_tiled or plan.partition.is_composite:
        raise InputError(
            f"the loss {loss!r} needs one whole solve; leave out subapertures and tiles, or use train.loss=hidden"
        )
    if name := plan.method.gives().covariance:
        return _error_of_covariance(plan.form(measurement).solution.extras[name], example)
    if example.other_look is not None:
        return _sum(share * _split_look(each.power, example.other_look) for share, each in _maps(plan, measurement))
    if loss == "split_look":
        raise InputError("the split-look loss learns from formed images; name some files")
    if example.truth is None:
        raise InputError(f"the loss {loss!r} needs the true scene; for real data use train.loss=hidden")
    truth = cast_like(example.truth, measurement.samples)
    batch = truth.shape[:-3] if measurement.grid.is_volume else ()
    require_on_grid(truth, (*batch, *measurement.grid.shape))
    if loss in ("power", "log_power"):
        if measurement.grid.is_volume:
            raise InputError(f"the loss {loss!r} is for images; for a volume, use train.loss=complex or magnitude")
        true = squared_magnitude(truth) if truth.is_complex() else truth
        cell_pixels = measurement.intensity_factor.mean()
        error = partial(_power_error, cell_pixels=cell_pixels) if loss == "power" else _log_error
        return _sum(
            share * (error(each.power, true.to(each.power)) + _interval_error(each, true.to(each.power)))
            for share, each in _maps(plan, measurement)
        )
    if not truth.is_complex():
        raise InputError("this scene has a true power map only; use train.loss=log_power")
    image = plan.form(measurement).solution.image
    truth = truth.to(image)
    if loss == "magnitude":
        image, truth = magnitude(image), magnitude(truth)
    return _relative_error(image, truth, len(measurement.grid.shape))


def score_by(own_loss: OwnLoss, plan: Plan, measurement: Measurement, example: Example) -> Tensor:
    """The user's loss, of a batch of images or, for a method and a truth that are such, of power maps."""
    if example.truth is None or plan.partition.is_tiled or plan.partition.is_composite:
        raise InputError("a loss of your own needs pairs with their truths, and no tiles or sub-apertures")
    picture, name = plan.form(measurement), plan.method.gives().estimate
    estimate = picture.solution.image if name == "image" else picture.solution.extras[name]
    estimate = picture.power if plan.method.gives().mean_power and not example.truth.is_complex() else estimate
    require_on_grid(example.truth, estimate.shape)
    truth = cast_like(example.truth, estimate)
    values = own_loss(estimate, truth) if example.batch else own_loss(estimate[None], truth[None])
    if not (
        isinstance(values, Tensor)
        and values.is_floating_point()
        and (values.requires_grad or not estimate.requires_grad)
    ):
        raise InputError("the loss must give a real tensor that is made from the image by torch's operations")
    return values


def require_on_grid(truth: Tensor, shape: Sequence[int]) -> None:
    """Raise unless the truth fits an estimate of this shape."""
    if truth.shape[-2:] != tuple(shape[-2:]):
        raise InputError(f"the truth has shape {tuple(truth.shape)} but the grid has {tuple(shape[-2:])}; set grid")
    if len(shape) > 2 < truth.ndim and truth.shape != tuple(shape):
        raise InputError(f"the truth has shape {tuple(truth.shape)} but the image has {tuple(shape)}; they must match")


def _error_of_extra(plan: Plan, measurement: Measurement, name: str, truth: Tensor | None) -> Tensor:
    """For a method whose unknowns are no image, such as responses (locations, pulses) in azimuth order."""
    shape = measurement.operator.input_shape
    if truth is None or truth.shape[-len(shape) :] != shape:
        raise InputError(f"{plan.method.name} learns from the true {name}, of shape {shape}, at given locations")
    estimate = plan.form(measurement).solution.extras[name]
    return _relative_error(estimate, truth.to(estimate))


def _error_of_covariance(covariance: Tensor, example: Example) -> Tensor:
    """The same for each channel."""
    if example.other_look is not None:
        return split_look_error(covariance, example.other_look).to(covariance.real).expand(len(covariance))
    if example.covariance is None:
        raise InputError("a covariance is learned from formed images by the split look, or from data=channel_terrain")
    return covariance_error(covariance, example.covariance).to(covariance.real).expand(len(covariance))


def suited_to(method: Method, example: Example, loss: Loss) -> Method:
    """The method, set to take looks if the example has several at one true power map."""
    has_looks = example.truth is not None and example.truth.ndim < len(_shape_of(example.data))
    return (
        method.model_copy(update=training_traits(method).for_looks)
        if has_looks and loss in ("power", "log_power")
        else method
    )


def _shape_of(data: Data | Measured) -> tuple[int, ...]:
    return data.shape if isinstance(data, Measured) else tuple(data.samples.shape)


def _relative_error(estimate: Tensor, truth: Tensor, space_axes: int = 2) -> Tensor:
    return _in_db(ratio(*(squared_magnitude(each).flatten(-space_axes).sum(-1) for each in (estimate - truth, truth))))


def _sum(terms: Iterator[Tensor]) -> Tensor:
    return torch.stack(list(terms)).sum(0)


def _maps(plan: Plan, measurement: Measurement) -> Iterator[tuple[float, Estimate]]:
    """The power maps to score, each with its share of the loss: while a network trains, those of all its stages."""
    if (stages := training_traits(plan.method).stages) is None or not torch.is_grad_enabled():
        yield 1.0, Estimate(plan.form(measurement).power, None)
        return
    maps = list(stages(within_grid(plan.method, measurement, plan.partition.margin)[0]))
    shares = _STAGE_GROWTH ** np.arange(len(maps))
    yield from zip((shares / shares.sum()).tolist(), maps, strict=True)


def _split_look(power: Tensor, look: ComplexImage) -> Tensor:
    """The likelihood that is lost against speckle of a known mean."""
    intensity = squared_magnitude(look.samples).to(power)
    floor = 1e-9 * intensity.mean((-2, -1), keepdim=True)
    lost = speckle_loss(expected_intensity(power + floor, look), intensity) - (intensity + floor).log() - 1 - LOG_BIAS
    return _DB_PER_NEPER * lost[..., 2:-2, 2:-2].mean((-2, -1))  # the blur wraps around at the border


def _power_error(power: Tensor, truth: Tensor, cell_pixels: Tensor) -> Tensor:
    """About the RMS error in dB.

    A squared log alone would be least below the mean power, and would neglect the few pixels that are points.
    """
    floor = _floor(truth)
    power, truth = power + floor, truth + floor
    squared = huber_loss(power.log(), truth.log().expand_as(power), reduction="none", delta=2 * _KNEE)
    is_clear_point = _contrast(truth) > _CLEAR_POINT * cell_pixels
    is_false_point = (_contrast(power.detach()) > _FALSE_POINT) & (power > _FALSE_POINT * truth)
    weights = 1 + _POINT_WEIGHT * (is_clear_point | is_false_point)
    calibration = _mean_keeping(box_mean(power), box_mean(truth))
    halved_square = torch.lerp(calibration, squared * weights, _SQUARED_SHARE).mean((-2, -1))
    return _DB_PER_NEPER * (2 * halved_square + 0.003).sqrt()  # the root's slope must stay finite


def _interval_error(estimate: Estimate, truth: Tensor) -> Tensor | float:
    """The pinball loss, which is least where the uncertainty is the error's 90% quantile. On logs, all pixels count."""
    if estimate.uncertainty is None:
        return 0.0
    floor = _floor(truth)
    errors = _DB_PER_NEPER * ((estimate.power.detach() + floor) / (truth + floor)).log().abs()
    excess = (errors + 1e-3).log() - estimate.uncertainty.log()
    # Points are too few to count otherwise. A weight that does not see the truth leaves the quantile where it is.
    power = estimate.power.detach() + floor
    most = torch.where(local_maxima(power, (1, 1)), _PEAK_INTERVAL_WEIGHT, _POINT_INTERVAL_WEIGHT)
    weights = 1 + torch.minimum(_contrast(power) / _CLEAR_POINT, most)
    return _INTERVAL_WEIGHT * (weights * torch.maximum(_COVERAGE * excess, (_COVERAGE - 1) * excess)).mean((-2, -1))


def _floor(truth: Tensor) -> Tensor:
    """Far below the peak, and below the ground beside even the brightest point."""
    peak, median = truth.amax((-2, -1), keepdim=True), truth.flatten(-2).median(-1).values[..., None, None]
    return (1e-3 * median).clamp(1e-14 * peak, 1e-9 * peak)


def _contrast(power: Tensor) -> Tensor:
    return power / wide_mean(power.log(), 2).exp()


def _mean_keeping(power: Tensor, truth: Tensor) -> Tensor:
    """`r − log r − 1` for `r` the truth over the map, which is least where the map is the truth's mean."""
    shortfall = (truth / power).log()
    capped = shortfall.clamp(max=_KNEE)
    return capped.exp() * (1 + shortfall - capped) - shortfall - 1


def _log_error(power: Tensor, truth: Tensor) -> Tensor:
    floor = _DARKEST * truth.amax((-2, -1), keepdim=True)
    return _in_db(((power + floor) / (truth + floor)).log().square().mean((-2, -1)))


def _in_db(errors: Tensor) -> Tensor:
    """Averaging in dB keeps the hardest examples from drowning out the rest."""
    return 10 * (errors + torch.finfo(errors.dtype).eps ** 2).log10()
