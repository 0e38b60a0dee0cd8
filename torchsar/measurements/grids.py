"""Choosing a grid for the data, and judging whether the model holds on it."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import scipy
import torch

from torchsar.core.errors import InputError, ModelWarning
from torchsar.core.settings import Flag, Settings
from torchsar.core.tensors import as_list, as_metres
from torchsar.geometry import Geometry, Grid
from torchsar.geometry.ranges import RADIANS_PER_METRE_HERTZ, curvature_to, wavevectors
from torchsar.geometry.volume_limits import seen_from, unambiguous_box, voxel_resolution

PIXELS_PER_CELL = 1.5  # enough for a scatterer between pixels to keep its peak
DEFOCUS_LIMIT = math.pi / 2  # peak to peak: the usual bound of the polar format algorithm
_DISPLACEMENT_LIMIT = 5.0  # resolution cells
FOLDING_LIMIT = 1.25  # unambiguous extents
_PROBED_PULSES = 256
_STAND_INS: dict[str, Any] = {"shape": 1, "spacing": 1.0, "center": 0.0}


class GridRequest(Settings):
    """The parts of a grid that the user fixed. The others are derived from the data."""

    shape: Any = None
    """[rows, columns], or [layers, rows, columns]."""
    spacing: Any = None
    """Metres: one value, [x, y] or [x, y, z]."""
    center: Any = None
    """[x, y] or [x, y, z] in metres."""
    volume: Flag = False
    """Voxels, as three values in any of the others also ask for. Those may then be null one by one."""

    @classmethod
    def of(cls, grid: "Grid | GridRequest | Mapping[str, Any] | None") -> "GridRequest":
        """The request, with each given part checked and spelled with a value for each axis."""
        if isinstance(grid, GridRequest):
            return grid
        request = cls.parse(asdict(grid) if isinstance(grid, Grid) else grid, "grid.")
        given = {key: value for key, value in request.pick(*_STAND_INS).items() if value is not None}
        if request.volume or any(len(as_list(each)) == 3 for each in given.values()):
            return cls(volume=True, **{key: _for_volume(key, each) for key, each in given.items()})
        checked = Grid(**{"shape": 1, "spacing": 1.0, **given})
        return cls(**{key: getattr(checked, key) for key in given})

    def by_axis(self, key: str) -> tuple[Any, ...]:
        """Along x, y and z, with None for what is left open."""
        values = getattr(self, key) or ()
        return (*(values[::-1] if key == "shape" else values), None, None, None)[:3]


def _for_volume(key: str, given: Any) -> tuple[Any, ...]:
    values = as_list(given)
    if len(values) < 3:
        values = values * 3 if len(values) == 1 else [None, *values] if key == "shape" else [*values, None]
    complete = [_STAND_INS[key] if each is None else each for each in values]
    checked = getattr(Grid(**{name: [each] * 3 for name, each in _STAND_INS.items()} | {key: complete}), key)
    return tuple(None if each is None else own for each, own in zip(values, checked, strict=True))


def grid_for_pulses(geometry: Geometry, request: GridRequest, extent: tuple[float, float] | None = None) -> Grid:
    """Square pixels that sample the resolution, over `extent` or else the unambiguous extent."""
    spacing = request.spacing or two_digits(min(geometry.resolution) / PIXELS_PER_CELL)
    spacing = as_metres("grid.spacing", spacing, positive=True)
    shape = request.shape
    if shape is None:
        counts = [size / step for size, step in zip(extent or geometry.unambiguous_extent, spacing, strict=True)]
        if not all(count < 2**31 for count in counts):
            raise InputError("no grid of a usable size can be derived from this geometry; set grid.shape")
        shape = [scipy.fft.next_fast_len(max(1, round(count)), real=True) for count in reversed(counts)]
    return Grid(shape, spacing, request.center or (0.0, 0.0))


def two_digits(value: float) -> float:
    """A spacing that reads well."""
    if math.isinf(value):
        raise InputError("a single sample has no resolution to derive a grid from; set grid.spacing and grid.shape")
    return float(f"{value:.2g}")


def grid_for_image(image: Grid, request: GridRequest) -> tuple[Grid, Grid]:
    """The grid to reconstruct on, and the window of the image's own pixels that has the same extent.

    Whole pixels of both must span that extent, so the spacing may differ slightly from the request.
    """
    axes = []
    for axis in (0, 1):  # x, y
        count, step = image.shape[1 - axis], image.spacing[axis]
        spacing = request.spacing and request.spacing[axis]
        fine = request.shape[1 - axis] if request.shape else round(count * step / (spacing or step))
        if request.shape and spacing:
            count = max(1, round(fine * spacing / step))
        if request.shape and not spacing:
            count = min(count, fine)
        if fine < 0.99 * count:
            raise InputError(
                f"grid.spacing={spacing:g} is coarser than the image's {step:g} m pixels; "
                "a formed image is reconstructed on its own grid or on a finer one"
            )
        count = min(count, fine)
        shift = round(request.center[axis] / step) if request.center else 0
        if abs(shift) >= (image.shape[1 - axis] + count) / 2:
            raise InputError(f"grid.center={list(request.center)} lies outside the image, whose middle is [0, 0]")
        axes.append((fine, count, step * (count / fine), shift * step))
    fine_shape, shape, spacings, center = zip(*axes, strict=True)
    return Grid(fine_shape[::-1], spacings, center), Grid(shape[::-1], image.spacing, center)


def plane_wave_error(geometry: Geometry, grid: Grid) -> tuple[float, float]:
    """What the curvature of the wavefronts does at the grid's worst corner: metres of shift, and radians of defocus.

    The part of the phase error that is linear in the wavevector moves a scatterer; the rest blurs it.
    """
    stride = max(1, geometry.shape[-2] // _PROBED_PULSES)
    antenna_positions = geometry.antenna_positions.reshape(-1, *geometry.antenna_positions.shape[-2:])[0, ::stride]
    band = torch.stack([geometry.frequencies.min(), geometry.frequencies.max()])
    k = wavevectors(band, antenna_positions)[: len(grid.shape)]
    corners = torch.cartesian_prod(grid.x[[0, -1]], grid.y[[0, -1]], grid.z[[0, -1]].unique())
    excess = curvature_to(antenna_positions, corners)
    phases = (RADIANS_PER_METRE_HERTZ * band[:, None] * excess[:, None]).flatten(0, 1)
    phases, slopes = phases - phases.mean(0), (k - k.mean((1, 2), keepdim=True)).flatten(1).T
    shifts = torch.linalg.pinv(slopes) @ phases
    blur = phases - slopes @ shifts
    return float(shifts.norm(dim=0).max()), float((blur.amax(0) - blur.amin(0)).max())


def is_too_large_for_plane_waves(geometry: Geometry, grid: Grid, *, recentred: bool = False) -> bool:
    """Whether plane waves would blur the grid's corners, or move them far."""
    displacement, defocus = plane_wave_error(geometry, Grid(grid.shape, grid.spacing) if recentred else grid)
    return defocus > DEFOCUS_LIMIT or displacement > _DISPLACEMENT_LIMIT * max(geometry.resolution)


def warn_of_model_limits(geometry: Geometry, grid: Grid, *, recentred: bool = False, exact: bool = False) -> None:
    """Warn where the grid asks more of the data, or of a model that is not `exact`, than they hold."""
    resolution, extent = _limits(geometry, grid)
    if not exact and is_too_large_for_plane_waves(geometry, grid, recentred=recentred):
        errors = plane_wave_error(geometry, Grid(grid.shape, grid.spacing) if recentred else grid)
        _warn(
            "the grid is too large for the plane-wave approximation: at its corners scatterers move by up to {:.2g} m "
            "and blur by {:.2g} rad; use model=exact, or a smaller grid".format(*errors)
        )
    if any(size > FOLDING_LIMIT * limit for size, limit in zip(grid.extent, extent, strict=True)):
        _warn(
            f"the grid spans {_metres(grid.extent)} but the data are unambiguous over {_metres(extent)} only, "
            "so scatterers may appear twice; use a smaller grid"
        )
    elif any(abs(middle) > limit / 2 for middle, limit in zip(grid.center, extent, strict=True)):
        _warn(
            f"grid.center lies outside the unambiguous scene of {_metres(extent)}, "
            "so what it shows may be aliases of scatterers inside it"
        )
    if any(step > FOLDING_LIMIT * cell for step, cell in zip(grid.spacing, resolution, strict=True)):
        _warn(
            f"pixels of {_metres(grid.spacing, 3)} are coarser than the resolution of {_metres(resolution, 3)}, "
            "so scatterers between them are lost; lower grid.spacing"
        )


def _limits(geometry: Geometry, grid: Grid) -> tuple[Sequence[float], Sequence[float]]:
    """The resolution and the unambiguous extent along each axis of the grid."""
    if grid.is_volume:
        around = seen_from(geometry, grid.center)
        return voxel_resolution(around), unambiguous_box(around, quantile=0)
    return geometry.resolution, geometry.unambiguous_extent


def _metres(lengths: Sequence[float], digits: int = 4) -> str:
    return "×".join(f"{each:.{digits}g}" for each in lengths) + " m"


def _warn(message: str) -> None:
    warnings.warn(message, ModelWarning, stacklevel=4)
