"""A small grid out of a large phase history: re-centre on it with exact ranges, and filter the rest away."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsar.data import PhaseHistory
from torchsar.geometry import Geometry, Grid, typical_step
from torchsar.linalg.complex import cis, wrap
from torchsar.operators.storage import matching

_SMALL_GRID = 0.25  # of the unambiguous extent, on both axes
_NOTICEABLE_SHIFT = 0.1  # resolution cells
_LARGE_AXIS = 200  # samples
_FILTER_SHARE = 1 / 12  # of an axis: what the filter takes off the band, and so adds to the main lobe
_STOPBAND = 50.0  # dB
_EVEN_WITHIN = 0.05  # of a step


def is_small(grid: Grid, geometry: Geometry) -> bool:
    """Whether the grid is a small part of the scene."""
    return all(size < _SMALL_GRID * whole for size, whole in zip(grid.extent, geometry.unambiguous_extent, strict=True))


def is_large(data: PhaseHistory) -> bool:
    """Whether the data can be filtered: there are enough of them, and none is missing."""
    return data.mask is None and min(data.samples.shape[-2:]) >= _LARGE_AXIS


def is_displaced(grid: Grid, geometry: Geometry) -> bool:
    """Whether plane waves from the scene centre would put the grid's middle noticeably off its place."""
    shift = math.hypot(*grid.center) ** 2 / (2 * float(geometry.positions.norm(dim=-1).min()))
    return shift > _NOTICEABLE_SHIFT * min(geometry.resolution)


def focus(data: PhaseHistory, grid: Grid, *, exact_ranges: bool, filtering: bool) -> PhaseHistory:
    """Phase history for the same grid, under the same model, that holds the grid's own surroundings best."""
    geometry, center = data.geometry, torch.tensor([*grid.center, 0], dtype=torch.float64, device="cpu")
    if exact_ranges:
        wavenumbers, positions = geometry.wavevectors.norm(dim=0), geometry.positions - center
        phases = wavenumbers * (geometry.positions.norm(dim=-1) - positions.norm(dim=-1))[..., None]
        geometry = Geometry(geometry.frequencies, positions)
    else:
        phases = geometry.wavevectors.movedim(0, -1) @ center
    centred = PhaseHistory(data.samples * matching(cis(wrap(-phases)), data.samples), geometry, data.mask)
    if filtering:
        centred = _decimate(centred, math.hypot(*grid.extent) / 2)
    # Waves from the grid's middle are plane near it; this ramp lets the operator keep the grid where it is.
    ramp = matching(cis(wrap(centred.geometry.wavevectors.movedim(0, -1) @ center)), data.samples)
    return PhaseHistory(centred.samples * ramp, centred.geometry, centred.mask, data.metadata)


def _decimate(data: PhaseHistory, radius: float) -> PhaseHistory:
    """Keep what lies within `radius`, along each axis that is evenly sampled."""
    geometry = data.geometry
    pulses = geometry.azimuth.reshape(-1, geometry.shape[-2])[0].argsort()
    data = data.select(pulses)
    bins = data.geometry.frequencies.reshape(-1, geometry.shape[-1])[0].argsort()
    samples, frequencies, positions = (
        data.samples[..., bins],
        data.geometry.frequencies[..., bins],
        data.geometry.positions,
    )
    geometry = Geometry(frequencies, positions)
    steps = [float(geometry.wavevectors[:2].diff(dim=axis).norm(dim=0).max()) for axis in (-1, -2)]

    if (design := _low_pass(frequencies, steps[0] * radius)) is not None:
        samples, frequencies = _apply(samples, *design), _apply(frequencies, *design)
    if (design := _low_pass(geometry.azimuth, steps[1] * radius)) is not None:
        samples, positions = _apply(samples.mT, *design).mT, _apply(positions.mT, *design).mT
        frequencies = _apply(frequencies.mT, *design).mT if frequencies.ndim > 1 else frequencies
    return PhaseHistory(samples, Geometry(frequencies, positions))


def _low_pass(places: Tensor, passband: float) -> tuple[Tensor, int] | None:
    """The taps and the stride of a Kaiser filter that passes up to `passband` rad per sample."""
    step = typical_step(places)
    if ((places.diff() - step).abs() > _EVEN_WITHIN * step).any():
        return None
    reach = round(places.shape[-1] * _FILTER_SHARE / 2)
    stopband = passband + (_STOPBAND - 8) / (2.285 * 2 * reach)  # Kaiser's rule for the width of the transition
    if stopband >= math.pi:
        return None
    cutoff = (passband + stopband) / 2
    taps = np.sinc(cutoff / math.pi * np.arange(-reach, reach + 1)) * np.kaiser(
        2 * reach + 1, 0.1102 * (_STOPBAND - 8.7)
    )
    return torch.from_numpy(taps / taps.sum()), max(1, int(math.pi / cutoff))


def _apply(values: Tensor, taps: Tensor, stride: int) -> Tensor:
    """Only where the filter lies wholly on the data: at the ends it would let the rest of the scene in."""
    return values.unfold(-1, len(taps), stride) @ taps.to(values)
