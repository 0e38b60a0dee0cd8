"""The statistics of speckle that DEDR needs: noise level, expected responses, and a metric on the log of power."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsar.core.filters import Pair, pixel_mean
from torchsar.core.tracking import is_tracked
from torchsar.kernels.metric import DUAL_STEP, PRIMAL_STEP, compiled_steps
from torchsar.linalg import squared_magnitude
from torchsar.linalg.batch import ratio
from torchsar.operators.differences import differences, differences_adjoint
from torchsar.solvers.fused_metric import fused_steps

LOG_BIAS = 0.5772  # by Euler's constant, the mean log of speckle lies below the log of its mean

_LEVELS = 25
_LEVEL_RANGE = 12.0  # nepers to each side of the noise level
_SPECTRUM_SAMPLES = 2**15
_NOISE_STEPS = 8


def spread(spectrum: Tensor) -> Tensor:
    """The matched filter's mean power over a scene of unit power: the energy of the point spread function."""
    return pixel_mean(spectrum.square()) / pixel_mean(spectrum).square()


def estimate_noise(matched: Tensor, spectrum: Tensor) -> Tensor:
    """`N₀` from the matched filter's images (..., looks, rows, columns), shaped (..., 1, 1).

    Their periodogram over the spectrum `ψ` of `AᴴA` has the mean `b·ψ + N₀`, so a line is fitted to it. Where `ψ` is
    flat the two terms cannot be told apart, and the answer tends to zero.
    """
    taper = [
        torch.hann_window(n + 2, False, dtype=spectrum.dtype, device=spectrum.device)[1:-1] for n in matched.shape[-2:]
    ]
    window = torch.outer(*taper).sqrt()
    periodogram = squared_magnitude(torch.fft.fft2(matched * window)).mean(-3) / window.square().sum()
    seen = spectrum > 1e-3 * spectrum.amax((-2, -1), keepdim=True)
    observed = ratio(periodogram, spectrum, seen)
    slope = ratio(pixel_mean(observed), pixel_mean(spectrum * seen))
    noise = 0.1 * slope * pixel_mean(spectrum)
    for _ in range(_NOISE_STEPS):
        # Reweighted least squares, which is maximum likelihood for exponential values.
        expected = ratio(slope * spectrum + noise, pixel_mean(observed))
        weights = seen / (expected.square() + 1e-12)
        middle, level = (ratio(pixel_mean(weights * each), pixel_mean(weights)) for each in (spectrum, observed))
        variance = pixel_mean(weights * (spectrum - middle).square()) + 1e-4 * pixel_mean(weights) * middle.square()
        fitted = ratio(pixel_mean(weights * (spectrum - middle) * (observed - level)), variance)
        noise = torch.minimum((level - fitted * middle).clamp(min=0), level)
        slope = ratio(level - noise, middle)
    contrast = ratio(
        pixel_mean(seen * spectrum.square()) * pixel_mean(seen.to(spectrum)), pixel_mean(seen * spectrum).square()
    )
    return noise * ((contrast - 1.2) / 0.3).clamp(0, 1)


class Response(NamedTuple):
    """What the solution operator makes of a flat scene of power `b`, as means over the spectrum."""

    power: Tensor  # E|v|² / b
    sensitivity: Tensor  # its derivative by the log of the scene's true power
    gain: Tensor  # the share of a scatterer's amplitude that comes through


def flat_response(power: Tensor, spectrum: Tensor, noise: Tensor, loaded: Tensor) -> Response:
    """The response at each pixel of `power`, read from a table over its ratio to the loaded noise."""
    sampled = spectrum.flatten(-2)[..., None, :: 1 + 2 * (spectrum.shape[-2:].numel() // (2 * _SPECTRUM_SAMPLES))]
    levels = torch.linspace(-_LEVEL_RANGE, _LEVEL_RANGE, _LEVELS, dtype=power.dtype, device=power.device).exp()
    passed = torch.add(1 - (1 + levels[:, None] * sampled).reciprocal(), levels[:, None], alpha=1e-12)
    places = ((power / loaded).log() / _LEVEL_RANGE + 1).clamp(0, 2 - 1e-5) * (_LEVELS - 1) / 2
    below = places.detach().nan_to_num().long().flatten(-2)

    tables = torch.stack([each.mean(-1).expand(*below.shape[:-1], -1) for each in (passed, passed.square())])
    logs, index = tables.clamp(min=1e-30).log(), below.expand(2, *below.shape)
    low, high = (each.gather(-1, index).reshape(2, *places.shape) for each in (logs, logs[..., 1:]))
    gain, sensitivity = torch.lerp(low, high, places - below.reshape(places.shape)).exp()
    return Response(sensitivity + noise / loaded * (gain - sensitivity).clamp(min=0), sensitivity, gain)


def roughness(observed_over_expected: Tensor) -> Tensor:
    """How much longer than that of speckle the tail of these normalized powers is: 1 for speckle, more for grass."""
    values = observed_over_expected.flatten(-2)
    tail = values.kthvalue(math.ceil(0.99 * values.shape[-1])).values / math.log(100)
    return ratio(tail, values.median(-1).values / math.log(2)).clamp(1, 2)[..., None, None] ** 3


def metric_step(
    level: Tensor, dual: Tensor, observed: Tensor, offset: Tensor, l1: Tensor | float, l2: Tensor | float, steps: int
) -> tuple[Tensor, Tensor]:
    """Primal-dual steps on `Σ log(m) + observed / m + l1 · |∇level| + ½ l2 · |∇level|²`, for `m = exp(level) + offset`.

    The first two terms are speckle's own likelihood, so the mean of a flat region is kept.
    """
    if result := compiled_steps(level, dual, observed, offset, l1, l2, steps):
        return result
    if not any(isinstance(each, Tensor) and is_tracked(each) for each in (level, dual, observed, offset, l1, l2)):
        return fused_steps(level, dual, observed, offset, l1, l2, steps)
    ahead = level
    for _ in range(steps):
        dual = torch.add(dual, differences(ahead), alpha=DUAL_STEP)
        length = (dual.square().sum(-3, keepdim=True) + 1e-12).sqrt()
        dual = dual * ((l1 * DUAL_STEP / length + l2) / (DUAL_STEP + l2)).clamp(max=1)
        power = level.exp()
        share, excess = power / (power + offset), observed / (power + offset)
        # Dividing by the curvature makes the step on the likelihood implicit, and so stable beside bright pixels.
        slope = share * (1 - excess) + differences_adjoint(dual)
        move = -PRIMAL_STEP * slope / (1 + PRIMAL_STEP * share * excess)
        level, ahead = level + move, level + 2 * move
    return level, dual


def measure_cell(spectrum: Tensor) -> tuple[float, float]:
    """The width in pixels, along rows and columns, at which the point spread function has fallen to half."""
    response = torch.fft.ifft2(spectrum.detach().reshape(-1, *spectrum.shape[-2:])).abs().mean(0)
    widths = []
    for cut in (response[:, 0].tolist(), response[0].tolist()):
        half = next((index for index, value in enumerate(cut) if value < cut[0] / 2), None)
        widths.append(
            1.0 if half is None else round(2 * (half - (cut[0] / 2 - cut[half]) / (cut[half - 1] - cut[half])), 1)
        )
    return widths[0], widths[1]


def blocks_for(cell: tuple[float, float]) -> Pair:
    """Blocks of a quarter of a resolution cell, so that work on them does not grow with the oversampling."""
    return max(1, round(cell[0] / 4)), max(1, round(cell[1] / 4))
