"""The noise power, from what no image on the grid can fit."""

import torch
from torch import Tensor

from torchsar.core import filters
from torchsar.core.tensors import cast_like
from torchsar.linalg import conjugate_gradient, squared_magnitude
from torchsar.linalg.batch import ratio
from torchsar.solvers.problem import Problem

_FIT_ITERATIONS = 8
_LEAST_SPARE = 0.05  # of the samples' degrees of freedom
_PATCHES = 8  # along each axis of the unambiguous scene
_DARK_SHARE, _LEAST_EVENNESS = 0.15, 0.6  # Gotcha's ground beyond a window gives under 0.5


def residual_noise(problem: Problem, order: Tensor) -> Tensor:
    """Per channel, its power per sample; zero if the residual does not look like noise.

    Noise is even over the whole unambiguous scene, and echoes from beyond the grid are not. A probe of white noise
    tells what share of it the fit leaves, and where. `order` sorts the samples by azimuth and frequency.
    """
    samples, batch = problem.normalized_samples(), len(problem.batch_shape)
    order = order.to(samples.device).expand(samples.shape).flatten(-2)
    white = torch.randn(
        order.shape[-1], dtype=torch.complex64, generator=torch.Generator().manual_seed(0), device="cpu"
    )
    probe = torch.zeros_like(samples).flatten(-2).scatter(-1, order, cast_like(white, samples).expand(order.shape))
    probe = probe.view_as(samples) * (samples != 0)
    left, spare, whole = (
        _by_patch(each.flatten(-2).gather(-1, order).view_as(each), batch)
        for each in (_residual(problem, samples), _residual(problem, probe), probe)
    )
    noise = ratio(left.sum(-1), spare.sum(-1))
    is_outside = spare >= spare.amax(-1, keepdim=True) / 2
    levels = ratio(left, spare).masked_fill(~is_outside, torch.inf).sort(-1).values
    rank = (_DARK_SHARE * is_outside.sum(-1, keepdim=True)).long()  # torch's own quantile needs float64
    darkest = levels.gather(-1, rank)[..., 0]
    is_noise = (spare.sum(-1) > _LEAST_SPARE * whole.sum(-1)) & (darkest > _LEAST_EVENNESS * noise)
    return noise * is_noise * problem.scale.square()


def _residual(problem: Problem, samples: Tensor) -> Tensor:
    fit = conjugate_gradient(problem.normal, problem.matched(samples), iterations=_FIT_ITERATIONS, ndim=problem.ndim)
    return samples - problem.operator(fit)


def _by_patch(samples: Tensor, batch: int) -> Tensor:
    """(*batch, patches): the power of their image of the unambiguous scene, for which an FFT is sharp enough."""
    power = squared_magnitude(torch.fft.fft2(samples, norm="ortho"))
    rows, columns = (max(1, count // _PATCHES) for count in power.shape[-2:])
    return filters.coarsen(
        power.reshape(*power.shape[:batch], -1, *power.shape[-2:]).mean(-3), (rows, columns)
    ).flatten(-2)
