"""When a grid is a small part of a phase history, and how plane waves are made to come from its middle."""

import math

import torch

from torchsar.data import PhaseHistory
from torchsar.formats.pulse_file import PulseFile
from torchsar.geometry import (
    RADIANS_PER_METRE_HERTZ,
    Geometry,
    Grid,
    nearest_range,
    paths_to,
)
from torchsar.linalg.complex import cis, wrap
from torchsar.operators.storage import matching

_SMALL_GRID = 0.25  # of the unambiguous extent, on both axes
_NOTICEABLE_SHIFT = 0.1  # resolution cells
_LARGE_AXIS = 200  # samples
_HUGE = 2**22  # samples


def is_small(grid: Grid, geometry: Geometry) -> bool:
    """Whether the grid is a small part of the scene."""
    return all(size < _SMALL_GRID * whole for size, whole in zip(grid.extent, geometry.unambiguous_extent, strict=True))


def is_large(data: PhaseHistory | PulseFile) -> bool:
    """Whether filtering pays. It blurs the record of which samples are missing, so with gaps it takes more."""
    if isinstance(data, PulseFile):
        return True
    return min(data.samples.shape[-2:]) >= _LARGE_AXIS and (
        data.mask is None or data.samples.shape[-2:].numel() > _HUGE
    )


def is_displaced(grid: Grid, geometry: Geometry) -> bool:
    """Whether plane waves from the scene centre would put the grid's middle noticeably off its place."""
    shift = math.hypot(*grid.center) ** 2 / (2 * nearest_range(geometry))
    return shift > _NOTICEABLE_SHIFT * min(geometry.resolution)


def recentred(data: PhaseHistory, grid: Grid) -> PhaseHistory:
    """Phase history for the same grid whose plane waves are exact at the grid's middle."""
    frequencies, ends = data.geometry.frequencies, data.geometry.ends
    middle = torch.tensor([[*grid.center, 0]], dtype=torch.float64, device="cpu")
    moved = ends - middle.repeat(1, ends.shape[-1] // 3)
    # The last term lets the operator keep the grid where it is.
    paths = paths_to(moved, middle, exact=False) - paths_to(ends, middle)
    turn = matching(cis(wrap(RADIANS_PER_METRE_HERTZ * frequencies * paths)), data.samples)
    return PhaseHistory(data.samples * turn, Geometry.of_ends(frequencies, moved), data.mask, data.metadata)
