"""Simulated cases for `covariance`, of kinds that it was not trained on. The benchmark and the tests share them."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.ndimage import gaussian_filter, uniform_filter
from torch import Tensor

import torchsar as ts
from torchsar.linalg import matrix_maps
from torchsar.products.polarimetry import Polarimetry
from torchsar.simulation.collection import complex_noise
from torchsar.simulation.fractional import fields

from .prior_cases import VENDOR, discs

QUAD = ("HH", "HV", "VV")
_BOXCARS = (3, 5, 7, 9, 11, 15, 21, 31)
_INSIDE = (..., slice(8, -8), slice(8, -8))


def formed(scenes: Tensor, band: ts.Band = VENDOR, names: Sequence[str] = ()) -> ts.ComplexImage:
    """Reflectivities (channels, rows, columns) as an image with this band."""
    response = torch.outer(*(band.response(count) for count in scenes.shape[-2:]))
    pixels = torch.fft.ifft2(torch.fft.fft2(scenes) * response).to(torch.complex64)
    return ts.ComplexImage(pixels, 1.0, band, header=ts.Header(channels=tuple(names)))


def dates(power: Tensor, coherence: Tensor | float, seed: int, count: int = 2) -> Tensor:
    """Reflectivities of which any two have this coherence."""
    common, *own = complex_noise((count + 1, *power.shape), np.random.default_rng([seed, 7]))
    return power.sqrt() * (coherence**0.5 * common + (1 - coherence) ** 0.5 * torch.stack(own))


def boxcar(image: ts.ComplexImage, side: int) -> Tensor:
    products = matrix_maps.outer(image.samples.to(torch.complex128))
    return torch.from_numpy(uniform_filter(products.numpy(), side, axes=(-2, -1)))


def residues(phase: Tensor) -> int:
    """The loops of four pixels around which the phase gains a whole cycle."""
    down, across = ((phase.diff(dim=axis) + math.pi) % (2 * math.pi) - math.pi for axis in (0, 1))
    return int(((across.diff(dim=0) - down.diff(dim=1)).abs() > math.pi).sum())


def fringes(kind: str, period: float, size: int = 192) -> Tensor:
    """A phase whose densest fringes have this period in pixels: a `ramp`, a Gaussian `hill`, or rolling `relief`."""
    rows, columns = np.indices((size, size)) / size - 0.5
    shapes = {
        "ramp": 0.8 * columns + 0.6 * rows,
        "hill": np.exp(-(rows**2 + columns**2) / 0.08),
        "relief": gaussian_filter(np.random.default_rng(1).normal(size=(size, size)), 20),
    }
    return torch.from_numpy(shapes[kind] / np.hypot(*np.gradient(shapes[kind])).max() * 2 * math.pi / period)


def fringe_errors(phase: Tensor, coherence: float, seed: int, band: ts.Band = VENDOR) -> tuple[float, float]:
    """The RMS error in radians, and that of the best boxcar."""
    first, second = dates(discs(len(phase), seed), coherence, seed)
    image = formed(torch.stack([first * torch.exp(1j * phase), second]), band)

    def error(covariance: Tensor) -> float:
        return float((covariance[0, 1] * torch.exp(-1j * phase)).angle()[_INSIDE].square().mean().sqrt())

    ours = error(ts.reconstruct(image, "covariance").extras["covariance"])
    return ours, min(error(boxcar(image, side)) for side in _BOXCARS)


def polarimetric_scene(size: int, seed: int) -> tuple[ts.ComplexImage, Tensor]:
    """Discs of bare ground, forest and buildings in several mixtures; and their covariance."""
    surface, volume, double = (
        torch.tensor(each, dtype=torch.complex128)
        for each in (
            [[0.6, 0, 0.72], [0, 0.02, 0], [0.72, 0, 1]],
            [[1, 0, 1 / 3], [0, 1 / 3, 0], [1 / 3, 0, 1]],
            [[1, 0, -0.6 + 0.2j], [0, 0.04, 0], [-0.6 - 0.2j, 0, 0.5]],
        )
    )
    power = discs(size, seed)
    classes = power.unique(return_inverse=True)[1]
    shares = torch.from_numpy(np.random.default_rng(seed).dirichlet([0.5] * 3, int(classes.max()) + 1))[classes]
    truth = torch.einsum("rck,kij->rcij", shares.to(surface) * power[..., None], torch.stack([surface, volume, double]))
    scenes = torch.linalg.cholesky(truth) @ complex_noise((size, size, 3, 1), np.random.default_rng([seed, 7]))
    return formed(scenes[..., 0].movedim(-1, 0), names=QUAD), truth.permute(2, 3, 0, 1)


def decomposition_errors(seed: int, size: int = 192) -> dict[str, tuple[float, float]]:
    """The RMS errors of entropy and alpha, each with that of its own best boxcar."""
    (image, truth), polarimetry = polarimetric_scene(size, seed), Polarimetry(QUAD, "full")
    true, ours = polarimetry.decomposition(truth), ts.reconstruct(image, "covariance").extras
    rivals = [polarimetry.decomposition(boxcar(image, side)) for side in _BOXCARS]

    def error(maps: dict[str, Tensor], name: str) -> float:
        return float((maps[name] - true[name])[_INSIDE].square().mean().sqrt())

    return {name: (error(ours, name), min(error(each, name) for each in rivals)) for name in ("entropy", "alpha")}


def stable_ground(size: int, seed: int, coherence: float, count: int = 2) -> Tensor:
    """Fields with edges, and points between 15 and 45 dB that keep their amplitudes but not their phases."""
    random, scenes = np.random.default_rng([seed, 8]), dates(fields(size, seed, points=0), coherence, seed, count)
    rows, columns = random.integers(size, size=(2, size // 4))
    amplitudes = scenes.abs().median() * torch.from_numpy(10 ** (random.uniform(15, 45, len(rows)) / 20))
    phases = torch.from_numpy((1 - coherence) * random.uniform(-math.pi, math.pi, (count, len(rows))))
    scenes[:, rows, columns] += amplitudes * torch.exp(1j * phases)
    return scenes
