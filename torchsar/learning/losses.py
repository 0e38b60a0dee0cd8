"""Losses: one relative error per example, so that bright and dim scenes count alike."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchsar.errors import InputError
from torchsar.linalg import magnitude, squared_magnitude
from torchsar.linalg.batch import ratio
from torchsar.measurements.base import Measurement
from torchsar.methods.base import Method

Loss = Literal["complex", "magnitude", "log_power", "hidden"]
_DARKEST = 1e-6  # of the peak power


def score(
    method: Method, measurement: Measurement, truth: Tensor | None, loss: Loss, hidden_share: float, seed: int
) -> Tensor:
    """The loss of each channel or batch item. `hidden` needs no truth: it predicts a hidden part of the data."""
    if loss == "hidden":
        seen, hidden = measurement.hide(hidden_share, np.random.default_rng(seed))
        solution = method.solve(seen, None)
        return hidden.error(solution.image)
    if truth is None:
        raise InputError(f"the loss {loss!r} needs the true scene; for real data use train.loss=hidden")
    solution = method.form_image(measurement, None)
    power, truth = method.power(solution), truth.to(measurement.samples.device)
    if loss == "log_power":
        true = (squared_magnitude(truth) if truth.is_complex() else truth).to(power)
        floor = _DARKEST * true.amax((-2, -1), keepdim=True)
        return ((power + floor) / (true + floor)).log().square().mean((-2, -1))
    if not truth.is_complex():
        raise InputError("this scene has a true power map only; use train.loss=log_power")
    estimate, truth = solution.image, truth.to(solution.image)
    if loss == "magnitude":
        estimate, truth = magnitude(estimate), magnitude(truth)
    return ratio(*(squared_magnitude(each).sum((-2, -1)) for each in (estimate - truth, truth)))


def in_db(losses: Tensor) -> Tensor:
    """What is minimized and reported. Averaging in dB keeps the hardest examples from drowning out the rest."""
    return 10 * (losses + torch.finfo(losses.dtype).eps ** 2).log10()
