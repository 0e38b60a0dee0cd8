"""Losses of a covariance map, in dB for each channel."""

import math

import torch
from torch import Tensor

from torchsar.core.filters import gaussian_mean, wide_mean
from torchsar.data import ComplexImage
from torchsar.linalg import matrix_maps, squared_magnitude
from torchsar.metrics.split_look_covariance import expected_products, gaussian_loss

_DB_PER_NEPER = 10 / math.log(10)
_LOADING = 1e-4  # of the diagonal, so that a point's matrix can be inverted
_MAIN_LOBE = (0.6, 0.6)  # pixels: where within it a point lies is not to count
_SHARP_SHARE = 0.25
_CLEAR_POINT, _POINT_WEIGHT = 100.0, 5.0  # times its surroundings
# Set on the Frankfurt pair. The first lowers its residues; the third lowers the coherence of its river, but adds some.
_FRINGE_WEIGHT, _PHASE_WEIGHT, _COHERENCE_WEIGHT, _LOW_COHERENCE = 0.03, 0.3, 0.45, 0.3


def covariance_error(covariance: Tensor, truth: Tensor) -> Tensor:
    """The Kullback–Leibler divergence. It hardly sees a pair's phase and low coherence, so those count too."""
    covariance, truth = _precise(covariance), _precise(truth)
    span = matrix_maps.diagonal(truth).mean(0)
    weights = 1 + _POINT_WEIGHT * (span > _CLEAR_POINT * wide_mean(span.log(), 2).exp())
    blurred = _divergence(*(gaussian_mean(each, _MAIN_LOBE) for each in (covariance, truth)))
    errors = weights * torch.lerp(blurred, _divergence(covariance, truth), _SHARP_SHARE)
    error = errors.mean() + (_interferometric_error(covariance, truth) if len(truth) == 2 else 0)
    return _DB_PER_NEPER * (2 * error + 0.003).sqrt()  # the root's slope must stay finite


def split_look_error(covariance: Tensor, look: ComplexImage) -> Tensor:
    """Minus the log-likelihood of another look at the scene, less that of its channels' own intensities."""
    products = matrix_maps.outer(_precise(look.samples))
    intensities = matrix_maps.diagonal(products)
    floor = 1e-9 * intensities.mean((-2, -1), keepdim=True)
    expected = expected_products(_precise(covariance), look) + floor * matrix_maps.identity(products)
    lost = gaussian_loss(matrix_maps.loaded(expected, _LOADING), products) - (intensities + floor).log().mean(0)
    return _DB_PER_NEPER * lost[2:-2, 2:-2].mean()  # the blur wraps around at the border


def _precise(values: Tensor) -> Tensor:
    """A point's matrix is nearly singular, and not every device has double precision."""
    return values.cpu().to(torch.complex128)


def _divergence(covariance: Tensor, truth: Tensor) -> Tensor:
    covariance, truth = (matrix_maps.loaded(each, _LOADING) for each in (covariance, truth))
    return gaussian_loss(covariance, truth) - gaussian_loss(truth, truth)


def _interferometric_error(covariance: Tensor, truth: Tensor) -> Tensor:
    ours, true = (each[0, 1] / matrix_maps.diagonal(each).prod(0).sqrt() for each in (covariance, truth))
    sizes = (squared_magnitude(ours) + 1e-6).sqrt()
    errors = ours / sizes * true.sgn().conj()
    slips = sum(squared_magnitude(errors.diff(dim=axis)).mean() for axis in (-2, -1))
    of_phase = (true.abs() * (squared_magnitude(errors - 1) + 1e-4).sqrt()).mean()
    of_coherence = ((sizes - true.abs()).abs() / (true.abs() + _LOW_COHERENCE)).mean()
    return _FRINGE_WEIGHT * slips + _PHASE_WEIGHT * of_phase + _COHERENCE_WEIGHT * of_coherence
