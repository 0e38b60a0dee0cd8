"""Apertures, noise and gaps."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchsar.core.errors import InputError, require_count
from torchsar.core.parameters import NON_NEGATIVE, Range, require_number
from torchsar.core.tensors import as_float64
from torchsar.data import PhaseHistory
from torchsar.data.header import Header, Provenance
from torchsar.geometry import Geometry
from torchsar.simulation.scatterers import Scatterers


def circular_aperture(
    *,
    center_frequency: float = 10e9,
    bandwidth: float = 500e6,
    azimuth: tuple[float, float] = (-1.5, 1.5),
    elevation: float | Sequence[float] = 30.0,
    distance: float = 10e3,
    pulses: int = 96,
    frequencies: int = 96,
) -> Geometry:
    """An arc around the scene, in Hz, degrees and metres. Several elevations give several channels.

    Samples lie in the middles of equal steps across the band and the arc.

    >>> circular_aperture(pulses=8, frequencies=4, elevation=[29.5, 30]).shape
    (2, 8, 4)
    """
    band = center_frequency + bandwidth * (_midpoints(require_count("frequencies", frequencies)) - 0.5)
    angles = (azimuth[0] + (azimuth[1] - azimuth[0]) * _midpoints(require_count("pulses", pulses))).deg2rad()
    up = as_float64("elevation", elevation).deg2rad()[..., None]
    directions = torch.broadcast_tensors(angles.cos() * up.cos(), angles.sin() * up.cos(), up.sin())
    return Geometry(band, require_number("distance", distance) * torch.stack(directions, -1))


def straight_aperture(
    *,
    start: Sequence[float] = (100.0, -10.0, 80.0),
    end: Sequence[float] = (100.0, 10.0, 80.0),
    center_frequency: float = 6e9,
    bandwidth: float = 500e6,
    pulses: int = 96,
    frequencies: int = 96,
) -> Geometry:
    """A straight track between two places, in metres from the scene centre.

    >>> straight_aperture(start=(8, -2, 0), end=(8, 2, 0), pulses=2).positions.tolist()
    [[8.0, -1.0, 0.0], [8.0, 1.0, 0.0]]
    """
    band = center_frequency + bandwidth * (_midpoints(require_count("frequencies", frequencies)) - 0.5)
    first, last = as_float64("start", start), as_float64("end", end)
    if first.shape != (3,) or last.shape != (3,):
        raise InputError("'start' and 'end' must each be (x, y, z), in metres")
    return Geometry(band, torch.lerp(first, last, _midpoints(require_count("pulses", pulses))[:, None]))


def perturbed(geometry: Geometry, rms: float, *, waves: int = 4, seed: int = 0) -> Geometry:
    """The track, swaying along each axis by `rms` metres in up to `waves` slow waves.

    >>> track = straight_aperture()
    >>> (perturbed(track, 0.2).positions - track.positions).square().mean().sqrt().round(decimals=2).item()
    0.2
    """
    random = np.random.default_rng(seed)
    orders = np.arange(1, require_count("waves", waves) + 1)[:, None, None]
    angles = 2 * np.pi * (orders * _midpoints(geometry.shape[-2]).numpy()[:, None] + random.random((waves, 1, 3)))
    sway = torch.from_numpy((random.normal(size=(waves, 1, 3)) / orders * np.cos(angles)).sum(0))
    sway = sway * require_number("rms", rms, NON_NEGATIVE) / sway.square().mean(0).sqrt()
    return Geometry.of_antenna_positions(
        geometry.frequencies, geometry.antenna_positions + sway.repeat(1, geometry.antenna_positions.shape[-1] // 3)
    )


def _midpoints(count: int) -> Tensor:
    return (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) / count


def complex_noise(shape: Sequence[int], random: np.random.Generator) -> Tensor:
    """Circular Gaussian noise of unit power."""
    return torch.view_as_complex(torch.from_numpy(random.normal(scale=math.sqrt(0.5), size=(*shape, 2))))


def with_noise(samples: Tensor, snr: float | None, random: np.random.Generator) -> Tensor:
    """White noise `snr` dB below their mean power, or none."""
    if snr is None:
        return samples
    return samples + complex_noise(samples.shape, random) * samples.abs().square().mean().sqrt() / 10 ** (snr / 20)


def simulate(
    scene: Scatterers,
    geometry: Geometry,
    *,
    snr: float | None = None,
    missing_pulses: float = 0.0,
    missing_bands: Sequence[tuple[float, float]] = (),
    seed: int = 0,
    model: Literal["plane", "exact"] = "plane",
) -> PhaseHistory:
    """The phase history of `scene`, with white noise at `snr` dB per sample if that is given.

    A random fraction `missing_pulses` of the pulses is masked, as are the frequencies within each (low, high) of
    `missing_bands`, in Hz. Data of the `plane` model are marked so, and are always imaged with plane waves.

    >>> data = simulate(Scatterers([[0.3, -1.2]], [1.0]), circular_aperture(), snr=20, missing_pulses=0.25)
    >>> data.mask.double().mean().item()
    0.75
    """
    require_number("missing_pulses", missing_pulses, Range(1, zero=True))
    random = np.random.default_rng(seed)
    samples = with_noise(scene.echoes(geometry, model), snr, random)
    mask = torch.ones_like(samples, dtype=torch.bool)
    pulses = geometry.shape[-2]
    mask[..., torch.from_numpy(random.permutation(pulses)[: round(missing_pulses * pulses)]), :] = False
    for low, high in missing_bands:
        mask &= (geometry.frequencies < low) | (geometry.frequencies > high)
    if not mask.any():
        raise InputError("missing_pulses and missing_bands leave no samples")
    header = Header(wavefronts=model, provenance=Provenance("simulation"))
    return PhaseHistory(samples, geometry, None if mask.all() else mask, header=header)
