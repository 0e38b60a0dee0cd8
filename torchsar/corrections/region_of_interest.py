"""When a grid is a small part of a phase history, and how plane waves are made to come from its middle."""

import math
from dataclasses import replace
from typing import Literal

import torch

from torchsar.corrections.narrowing import narrowed
from torchsar.data import Header, PhaseHistory
from torchsar.data.pulse_file import PulseFile
from torchsar.data.source import loaded
from torchsar.geometry import Geometry, Grid
from torchsar.geometry.collection import nearest_range
from torchsar.geometry.ranges import RADIANS_PER_METRE_HERTZ, paths_to
from torchsar.linalg.complex import phase_shifted
from torchsar.measurements.grids import warn_of_model_limits
from torchsar.measurements.settings import MeasurementSettings

_SMALL_GRID = 0.25  # of the unambiguous extent, on both axes
_NOTICEABLE_SHIFT = 0.1  # resolution cells
_LARGE_AXIS = 200  # samples
_HUGE = 2**22  # samples


Choice = bool | Literal["auto"]


def for_region(
    data: PhaseHistory | PulseFile,
    grid: Grid,
    geometry: Geometry,
    settings: MeasurementSettings,
    choice: Choice,
    *,
    filtering: bool,
) -> tuple[PhaseHistory, bool]:
    """The data, cut to the grid's region if that is wanted, and whether their model is exact ranges.

    `geometry` is the one that the model will have.
    """
    is_plane = data.header.wavefronts == "plane"
    recentres = wants_recentring(data.header, grid, geometry, choice)
    exact = settings.wants_exact(data.header, geometry, grid, recentres)
    warn_of_model_limits(geometry, grid, recentred=recentres, exact=exact or is_plane)
    may_narrow = filtering and choice and is_large(data)
    if may_narrow and (choice is True or isinstance(data, PulseFile) or is_small(grid, geometry)):
        data = narrowed(data, grid, exact=exact or recentres, trimmed=True)
    data = loaded(data)
    return recentred(data, grid) if recentres and not exact else data, exact


def wants_recentring(header: Header, grid: Grid, geometry: Geometry, choice: Choice) -> bool:
    """Whether plane waves are to come from the grid's middle."""
    # Near the scene centre, exact ranges would change the phases of plane-wave data and gain nothing.
    is_worth_it = choice == "auto" and is_displaced(grid, geometry) and is_small(grid, geometry)
    return (choice is True or is_worth_it) and header.wavefronts != "plane"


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
    frequencies, antenna_positions = data.geometry.frequencies, data.geometry.antenna_positions
    middle = torch.tensor([[*grid.center, 0]], dtype=torch.float64, device="cpu")
    moved = antenna_positions - middle.repeat(1, antenna_positions.shape[-1] // 3)
    # The last term lets the operator keep the grid where it is.
    paths = paths_to(moved, middle, exact=False) - paths_to(antenna_positions, middle)
    samples = phase_shifted(data.samples, RADIANS_PER_METRE_HERTZ * frequencies * paths)
    return replace(data, samples=samples, geometry=Geometry.of_antenna_positions(frequencies, moved))
