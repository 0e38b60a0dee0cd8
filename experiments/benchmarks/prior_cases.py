"""Simulated cases for `learned`, of kinds that it was not trained on. The benchmark and the tests share them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.ndimage import binary_dilation, gaussian_filter, maximum_filter, minimum_filter
from torch import Tensor

import torchsar as ts
from torchsar.data.bands import hamming_samples
from torchsar.simulation import Scatterers, circular_aperture, scenes, simulate
from torchsar.simulation.collection import complex_noise
from torchsar.simulation.fractional import fields

VENDOR = ts.Band(0.8, window=hamming_samples(0.75))
BANDS = {"0.8, Hamming 0.75": VENDOR, "0.6, no window": ts.Band(0.6), "0.9, Taylor": ts.Band(0.9, window="taylor")}
_BLURS = (0.7, 1.0, 1.4, 2.0, 2.8, 4.0)


def discs(size: int, seed: int) -> Tensor:
    """Overlapping discs of many sizes, within 16 dB."""
    random, decibels, (rows, columns) = np.random.default_rng(seed), np.zeros((size, size)), np.indices((size, size))
    for radius in np.geomspace(size / 4, 4, 40):
        row, column = random.uniform(0, size, 2)
        decibels[np.hypot(rows - row, columns - column) < radius] = random.uniform(-8, 8)
    return torch.from_numpy(10 ** (decibels / 10))


def hills(size: int, seed: int) -> Tensor:
    """Smooth relief with no edge, which spreads by 4 dB."""
    relief = gaussian_filter(np.random.default_rng(seed).normal(size=(size, size)), 6, mode="wrap")
    return torch.from_numpy(10 ** (0.4 * relief / relief.std()))


def textured(size: int, seed: int) -> Tensor:
    """The discs under a fine texture of 1 dB, which one look cannot show."""
    texture = gaussian_filter(np.random.default_rng([seed, 1]).normal(size=(size, size)), 2, mode="wrap")
    return discs(size, seed) * torch.from_numpy(10 ** (0.1 * texture / texture.std()))


SCENES: dict[str, Callable[[int, int], Tensor]] = {each.__name__: each for each in (fields, discs, hills, textured)}


def formed(power: Tensor, seed: int, band: ts.Band = VENDOR, points: Tensor | float = 0.0) -> ts.ComplexImage:
    """One look at speckle of this mean power, and at the amplitudes `points`."""
    scene = power.sqrt() * complex_noise(power.shape, np.random.default_rng([seed, 5])) + points
    response = torch.outer(*(band.response(count) for count in power.shape))
    return ts.ComplexImage(torch.fft.ifft2(torch.fft.fft2(scene) * response).to(torch.complex64), 1.0, band)


def decibels(ratio: Tensor) -> float:
    return float(10 * ratio.log10())


class Intervals(NamedTuple):
    coverage: float
    edges_over_even: float
    """The mean width within a pixel of an edge, over that on the rest."""


def intervals(truth: Tensor, result: ts.Reconstruction) -> Intervals:
    widths, levels = result.extras["uncertainty"], 10 * truth.log10().numpy()
    is_edge = torch.from_numpy(maximum_filter(levels, 3) - minimum_filter(levels, 3) > 3)
    is_even = ~torch.from_numpy(binary_dilation(is_edge, iterations=4))
    is_held = (10 * (result.power / truth).log10()).abs() <= widths
    return Intervals(float(is_held.double().mean()), float(widths[is_edge].mean() / widths[is_even].mean()))


class Despeckled(NamedTuple):
    of_best_blur: float
    bias: float
    coverage: float


def four_looks(truth: Tensor, seed: int, band: ts.Band, **keys: Any) -> Despeckled:
    """Errors in dB of a detected image, whose looks are measured and not given."""
    response = torch.outer(*(band.response(count) for count in truth.shape))
    intensity = torch.stack([formed(truth, 4 * seed + look, band).samples.abs() ** 2 for look in range(4)]).mean(0)
    intensity = intensity / response.square().mean()
    result = ts.reconstruct(ts.ComplexImage.detected(intensity), "learned", **keys)
    blur = min(ts.metrics.log_error_db(torch.from_numpy(gaussian_filter(intensity, each)), truth) for each in _BLURS)
    bias = float(10 * (result.power / truth).log10().mean())
    return Despeckled(ts.metrics.log_error_db(result.power, truth) / blur, bias, intervals(truth, result).coverage)


def ground_far_from_a_point(height: float, seed: int, method: str = "learned", **keys: Any) -> float:
    """Its error in dB, where the point is this many dB above it."""
    points = torch.zeros(256, 256, dtype=torch.float64)
    points[40, 40] = 10 ** (height / 20)
    power = ts.reconstruct(formed(torch.ones_like(points), seed, points=points), method, **keys).power
    return decibels(power[100:230, 100:230].mean())


def ground_beside_a_point(height: float, seed: int, method: str = "learned", **keys: Any) -> float:
    """The error in dB of the darkest ring around it, from 4 to 16 pixels away."""
    points = torch.zeros(128, 128, dtype=torch.float64)
    points[64, 64] = 10 ** (height / 20)
    power = ts.reconstruct(formed(torch.ones_like(points), seed, points=points), method, **keys).power
    distances = torch.from_numpy(np.hypot(*(np.indices(points.shape) - 64)))
    return min(float(10 * power[(distances - each).abs() < 2].log10().mean()) for each in (6, 10, 14))


def dark_ground_in_noise(seed: int, **keys: Any) -> float:
    """The error in dB of a strip 17 dB below its neighbour, from phase history at 15 dB SNR."""
    truth = (10 ** (torch.tensor([0.0, -17, -6, -11]).double() / 10)).repeat_interleave(32).expand(128, 128)
    grid, scene = ts.Grid(128, 0.3), truth.sqrt() * complex_noise(truth.shape, np.random.default_rng([seed, 5]))
    data = simulate(Scatterers.on_grid(scene, grid), scenes.square_band(0.375, 128), snr=15, seed=seed)
    return decibels((ts.reconstruct(data, "learned", grid=grid, **keys).power / truth)[:, 40:56].mean())


def lone_point(span: float, method: str = "learned", **keys: Any) -> float:
    """The error in dB of its power, summed over its main lobe, on an aperture of this many degrees."""
    geometry = circular_aperture(azimuth=(-span / 2, span / 2), pulses=round(40 + 3 * span), frequencies=48)
    result = ts.reconstruct(simulate(Scatterers([[0.0, 0.0]], [1.0]), geometry, snr=30), method, **keys)
    near = torch.hypot(result.grid.x, result.grid.y[:, None]) < 2 * max(geometry.resolution)
    return decibels(result.power[near].sum())


def seam_step(seed: int, **keys: Any) -> float:
    """In dB: how much more the mean of dark ground changes across a seam between tiles than in the whole image."""
    truth = torch.ones(256, 400, dtype=torch.float64)
    truth[:, :110] = 300
    image = formed(truth, seed)
    whole, tiled = (ts.reconstruct(image, "learned", tiles=each, **keys).power for each in (None, {"size": 256}))
    return float((10 * (tiled / whole).log10())[:, 128:-16].diff(dim=1).mean(0).abs().max())
