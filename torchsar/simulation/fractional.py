"""Fractional SAR: a coarse, speckled, noisy look at a map of power."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsar.core.errors import require_count
from torchsar.core.parameters import NON_NEGATIVE, require_number
from torchsar.core.tensors import as_float64
from torchsar.data import ComplexImage
from torchsar.data.bands import Band
from torchsar.data.header import Header, Provenance
from torchsar.simulation.collection import complex_noise


def fractional_sar(
    power: Tensor,
    *,
    range_width: float = 15,
    azimuth_width: float = 30,
    snr: float = 0.0,
    perturbation: float = 0.0,
    looks: int = 1,
    seed: int = 0,
) -> ComplexImage:
    """The matched filter's image `q = Sᴴ((S + Δ) v + n)` of speckle `v` whose mean power is `power`.

    `SᴴS` is triangular along rows (range) and Gaussian along columns (azimuth), with these widths in pixels at half
    its peak. `snr` is in dB per sample of `Sv`. Δ changes the gain of `S` at each frequency at random, by the relative
    RMS `perturbation`. Several `looks` are independent draws, along a leading axis.

    >>> fractional_sar(torch.ones(32, 48), range_width=3, azimuth_width=6, looks=2).samples.shape
    torch.Size([2, 32, 48])
    """
    power, random = as_float64("power", power), np.random.default_rng(seed)
    down, across = (np.abs(np.fft.fftfreq(count, 1 / count)) for count in power.shape)
    triangle = (1 - down / require_number("range_width", range_width)).clip(0)
    bell = np.exp(-math.log(16) * (across / require_number("azimuth_width", azimuth_width)) ** 2)
    along_y, along_x = (np.fft.fft(profile).real.clip(0) for profile in (triangle, bell))
    transfer = torch.from_numpy(np.sqrt(np.outer(along_y, along_x)))

    shape = (require_count("looks", looks), *power.shape)
    error = require_number("perturbation", perturbation, NON_NEGATIVE) * complex_noise(shape, random)
    echo = transfer * (1 + error) * torch.fft.fft2(power.sqrt() * complex_noise(shape, random), norm="ortho")
    noise = complex_noise(shape, random) * power.mean().sqrt() / 10 ** (snr / 20)
    image = torch.fft.ifft2(transfer * (echo + noise), norm="ortho")
    return ComplexImage(
        image.squeeze(0), 1.0, (band_of(along_x), band_of(along_y)), header=Header(provenance=Provenance("simulation"))
    )


def band_of(gains: np.ndarray) -> Band:
    """A band whose table of weights has a value at every FFT bin."""
    count = len(gains)
    return Band(window=tuple(np.interp(np.linspace(-0.5, 0.5, 2 * count + 1), np.fft.fftfreq(count), gains, period=1)))


def fields(size: int, seed: int, points: int = 8) -> Tensor:
    """A power map of flat fields spanning 20 dB, with a dark road and bright points 20 dB above their surroundings."""
    random = np.random.default_rng(seed)
    rows, columns = np.indices((size, size)) / size
    seeds = random.random((12, 2))
    nearest = np.hypot(rows[..., None] - seeds[:, 0], columns[..., None] - seeds[:, 1]).argmin(-1)
    decibels = random.uniform(-10, 10, len(seeds))[nearest]
    heading = random.uniform(0, math.pi)
    decibels[np.abs((rows - 0.5) * math.cos(heading) + (columns - 0.5) * math.sin(heading)) < 0.03] = -10
    decibels[tuple(random.integers(size // 16, size - size // 16, (2, points)))] += 20
    return torch.from_numpy(10 ** (decibels / 10))
