"""Where the ground's power changes between dates, at a false-alarm rate that holds for any coherence and texture."""

import math
from statistics import NormalDist

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsar.core import filters
from torchsar.linalg.batch import ratio

_WINDOW = 2.5  # its standard deviation, in resolution cells
_CORRELATED_CELLS = 2
_KURTOSIS = 2.5  # of the contrast: 1.8 without coherence, and more with it
_POINTS_SHARE = 0.1  # of the false alarms
_POINT_MARGIN = 1.5  # for the error of the map that a new point is held against


def changes(intensities: Tensor, means: Tensor, cell: tuple[float, float], false_alarm: float) -> Tensor:
    """Per pixel, the date that differs most surely from the one before it, or 0 if none does.

    `means` estimate those of the `intensities`, which are zero where they are missing. `cell` is in rows and columns.
    """
    rate, scores = false_alarm / (len(intensities) - 1), []
    for date in range(1, len(intensities)):
        pair = intensities[date - 1 : date + 1]
        pair = pair * (pair > 0).all(0)
        of_points = _new_points(pair, means[date - 1 : date + 1], rate * _POINTS_SHARE)
        scores.append(torch.maximum(_changed_areas(pair, cell, rate * (1 - _POINTS_SHARE)), of_points))
    highest, dates = torch.stack(scores).max(0)
    return ((dates + 1) * (highest > 1)).to(intensities)


def _changed_areas(pair: Tensor, cell: tuple[float, float], rate: float) -> Tensor:
    """Over its threshold: a window's sum of contrasts, in units of their own spread.

    On stable ground the dates are exchangeable, so each contrast is as likely to have either sign, whatever its size.
    """
    contrast, sigmas = ratio(pair[1] - pair[0], pair.sum(0)), (_WINDOW * cell[0], _WINDOW * cell[1])
    correlation, pixels = _correlated_pixels(contrast, cell, sigmas), 4 * math.pi * sigmas[0] * sigmas[1]
    margin = math.ceil(3 * max(sigmas))
    padded, inside = pad(contrast, [margin] * 4), (slice(margin, -margin),) * 2
    mean = filters.gaussian_mean(padded, sigmas)[inside]
    square = filters.gaussian_mean(padded.square(), (sigmas[0] / 2**0.5, sigmas[1] / 2**0.5))[inside]
    normal = -NormalDist().inv_cdf(rate / 2)
    # Cornish and Fisher's correction: such a sum has shorter tails than a normal one.
    threshold = normal - (_KURTOSIS * correlation / pixels * (normal**3 - 3 * normal) / 6).clamp(max=normal / 5)
    return ratio(mean.abs(), (square * correlation / pixels).sqrt() * threshold)


def _correlated_pixels(contrast: Tensor, cell: tuple[float, float], sigmas: tuple[float, float]) -> Tensor:
    """By how much neighbours' correlation raises the variance of a window's mean.

    What a change adds to their correlation reaches further than speckle's does, so it is measured there and taken off.
    """
    reach = [math.ceil(_CORRELATED_CELLS * each) for each in cell]
    shape = [count + most + 1 for count, most in zip(contrast.shape, reach, strict=True)]
    products = torch.fft.irfft2(torch.fft.rfft2(contrast, shape).abs().square(), shape)
    down, across = (torch.arange(-most - 1, most + 2, device=contrast.device) for most in reach)
    near = ratio(products[down[:, None] % shape[0], across % shape[1]], products[0, 0])
    beyond = (near.sum() - near[1:-1, 1:-1].sum()) / (near.numel() - near[1:-1, 1:-1].numel())
    overlap = (-((down[:, None] / sigmas[0]).square() + (across / sigmas[1]).square()) / 4).exp()
    return ratio(((near - beyond) * overlap)[1:-1, 1:-1].sum(), 1 - beyond).clamp(min=1)


def _new_points(pair: Tensor, means: Tensor, rate: float) -> Tensor:
    """Over its threshold: an intensity against the most that the other date has there. A window would miss a ship."""
    others = -filters.box_min(-torch.maximum(means, pair)).flip(0)
    return ratio(pair, others * _POINT_MARGIN * -math.log(rate / 2)).amax(0)
