"""The chirp `π · curvature · f²` that gives lines of samples their highest contrast; f is in cycles per sample."""

import math
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from torchsar.linalg import squared_magnitude
from torchsar.linalg.complex import cis

LINES = 64
"""The brightest so many are searched."""
_ENVELOPE_WAVES = 3.0
_LARGEST_STEP, _FINEST_PHASE = 0.25, 0.05  # of a chirp's curvature; and radians at the edge of its band
_LEAST_CURVATURE, _RATIO = 8.0, 1.1  # samples that a chirp of the full band lasts; and from one trial to the next
_LONGEST = 16  # times the lines' length, of which a record may hold a part only


def sharpest_change(lines: Tensor, centre: float, curvature: float, rounds: int) -> tuple[float, float, float]:
    """The share by which the chirp that compressed these lines falls short, and the contrast without and with it."""
    contrast_at = _contrast_under_chirps(lines, centre)
    best = _search(lambda change: contrast_at(change * curvature), curvature, rounds)
    return best, contrast_at(0.0), contrast_at(best * curvature)


def sharpest_curvature(lines: Tensor, centre: float) -> tuple[float, float, float]:
    """The positive one of any size that compresses these lines, and the contrast without and with it."""
    contrast_at = _contrast_under_chirps(lines, centre)
    count = math.ceil(math.log(_LONGEST * lines.shape[1] / _LEAST_CURVATURE, _RATIO))
    rough = max((_LEAST_CURVATURE * _RATIO**each for each in range(count)), key=contrast_at)
    best = rough * (1 + _search(lambda change: contrast_at(rough * (1 + change)), rough, 2))
    return best, contrast_at(0.0), contrast_at(best)


def contrast_of(lines: Tensor) -> float:
    """`mean(I²)` over that of the lines' smooth envelope, so that the beam's shape does not count. Speckle has 2."""
    power = squared_magnitude(lines)
    waves = torch.fft.rfft(power.mean(0))
    envelope = torch.fft.irfft(
        waves * (-((torch.arange(len(waves), device="cpu") / _ENVELOPE_WAVES) ** 2)).exp(), power.shape[1]
    )
    return float(power.square().mean() / envelope.square().mean().clamp(min=1e-37))


def _contrast_under_chirps(lines: Tensor, centre: float) -> Callable[[float], float]:
    """As a function of the curvature, for a band around `centre`."""
    lines = lines[squared_magnitude(lines).square().sum(1).argsort(descending=True)[:LINES]]
    count = lines.shape[1]
    spectrum = torch.fft.fftshift(torch.fft.fft(lines).roll(-round(centre * count), 1), 1)
    phases = -math.pi * torch.fft.fftshift(torch.fft.fftfreq(count, dtype=torch.float64, device="cpu")) ** 2

    @cache
    def contrast_at(curvature: float) -> float:
        # On twice the pixels, where it does not matter how a point falls between them.
        return contrast_of(torch.fft.ifft(spectrum * cis(curvature * phases).to(spectrum), 2 * count))

    return contrast_at


def _search(contrast_at: Callable[[float], float], curvature: float, rounds: int) -> float:
    """The best share of `curvature`. Each round tries steps of every size, since little contrast gives no slope."""
    sizes = math.ceil(math.log2(max(2.0, _LARGEST_STEP * math.pi * abs(curvature) / 4 / _FINEST_PHASE)))
    steps, best = [0.0] + [sign * _LARGEST_STEP / 2**each for each in range(sizes) for sign in (1, -1)], 0.0
    for _ in range(rounds):
        best = max((best + step for step in steps if best + step > -0.9), key=contrast_at)
    return best
