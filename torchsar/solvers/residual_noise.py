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


def residual_noise(problem: Problem) -> Tensor:
    """Per item, its power per sample in the problem's units; zero if the residual does not look like noise.

    Noise is even over the whole unambiguous scene, and echoes from beyond the grid are not. A probe of white noise
    tells what share of it the fit leaves, and where.
    """
    samples, batch = problem.normalized_samples(), len(problem.batch_shape)
    white = torch.randn(
        samples.shape[-2:], dtype=torch.complex64, generator=torch.Generator().manual_seed(0), device="cpu"
    )
    probe = cast_like(white, samples) * (samples != 0)
    left, spare = (_by_patch(_residual(problem, each), batch) for each in (samples, probe))
    total, share = left.sum(-1), ratio(spare.sum(-1), _by_patch(probe, batch).sum(-1))
    noise = ratio(total, spare.sum(-1))
    is_outside = spare >= spare.amax(-1, keepdim=True) / 2
    darkest = torch.where(is_outside, ratio(left, spare), torch.nan).detach().nanquantile(_DARK_SHARE, -1)
    is_noise = (share > _LEAST_SPARE) & (darkest > _LEAST_EVENNESS * noise)
    return noise * is_noise * (problem.sample_scale * problem.scale).square()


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
