"""Choosing a grid of voxels, for phase history or for a stack."""

import math
import warnings

import numpy as np

from torchsar.core.errors import InputError, ModelWarning
from torchsar.geometry import Geometry, Grid
from torchsar.geometry.collection import nearest_range
from torchsar.geometry.volume_limits import height_resolution, seen_from, unambiguous_box, voxel_resolution
from torchsar.kernels.fourier import fast_length
from torchsar.measurements.grids import FOLDING_LIMIT, PIXELS_PER_CELL, GridRequest, two_digits

_LAYERS_PER_CELL = 4  # of a stack, whose few images resolve far more coarsely than a sparse profile
_MOST_VOXELS = 2**31  # along an axis


def voxels_for_pulses(geometry: Geometry, request: GridRequest) -> Grid:
    """Each axis samples its own resolution over its unambiguous extent, but stays clear of the antennas."""
    counts, steps, center = (request.by_axis(key) for key in ("shape", "spacing", "center"))
    geometry = seen_from(geometry, [each or 0.0 for each in center])
    box, blur = unambiguous_box(geometry), height_resolution(geometry)
    extents = [min(each, math.sqrt(2) * nearest_range(geometry)) for each in box]
    extents[2] = extents[2] if math.isfinite(box[2]) else min(extents)
    has_one_elevation = math.isinf(box[2]) and not geometry.is_wide
    if counts[2] is None and (has_one_elevation or blur > extents[2]):
        raise InputError(f"{_no_height(blur)}; add passes at other elevations, or form an image")
    cells = voxel_resolution(geometry)
    spacing = [step or two_digits(cell / PIXELS_PER_CELL) for step, cell in zip(steps, cells, strict=True)]
    wanted = [count or extent / step for count, extent, step in zip(counts, extents, spacing, strict=True)]
    if max(wanted) > _MOST_VOXELS:
        raise InputError("no grid of a usable size can be derived from this geometry; set grid.shape")
    shape = [count or fast_length(max(1, round(each))) for count, each in zip(counts, wanted, strict=True)]
    grid = Grid(shape[::-1], spacing, [each or 0.0 for each in center])
    if grid.shape[0] > 1 and blur > grid.extent[2]:
        doubt = f"{_no_height(blur)} within the grid's {grid.extent[2]:.3g} m, so a scatterer shows in every layer"
        warnings.warn(doubt, ModelWarning, stacklevel=2)
    return grid


def _no_height(blur: float) -> str:
    return "this collection resolves no height" + f" finer than {blur:.3g} m" * math.isfinite(blur)


def voxels_for_stack(kz: tuple[float, ...], ground: Grid, request: GridRequest) -> Grid:
    """Layers over the pixels of `ground`. One value of the spacing is that of the layers."""
    resolution, ambiguity = stack_limits(kz)
    dx, dy, dz = request.by_axis("spacing")
    if dx == dy and dz in (None, dx):
        dx, dy, dz = None, None, dx or dz
    if not all(
        math.isclose(step or own, own, rel_tol=1e-3) for step, own in zip((dx, dy), ground.spacing, strict=True)
    ):
        raise InputError(
            "a stack keeps its pixels of {:.4g}×{:.4g} m; give grid.spacing one value, for the layers, and the pixels' "
            "own with input.spacing".format(*ground.spacing)
        )
    step = dz or two_digits(resolution / _LAYERS_PER_CELL)
    layers, middle = request.by_axis("shape")[2] or max(1, int(ambiguity / step)), request.by_axis("center")[2]
    if layers * step > FOLDING_LIMIT * max(ambiguity, 2 * math.pi / np.median(np.diff(np.unique(kz)))):
        doubt = (
            f"the grid spans {layers * step:.4g} m in height but the stack is unambiguous over {ambiguity:.4g} m only, "
            "so scatterers may appear twice; use fewer layers"
        )
        warnings.warn(doubt, ModelWarning, stacklevel=2)
    return Grid((layers, *ground.shape), (*ground.spacing, step), (*ground.center, middle or 0.0))


def stack_limits(kz: tuple[float, ...]) -> tuple[float, float]:
    """Metres: the resolution in height, and the height of ambiguity of as many evenly spread images."""
    if len(distinct := np.unique(kz)) < 2:
        raise InputError("this stack resolves no height, since its input.kz are all the same")
    ambiguity = 2 * math.pi * (len(distinct) - 1) / float(np.ptp(distinct))
    return ambiguity / len(distinct), ambiguity
