"""Autofocus of phase history."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.tracking import is_tracked
from torchsar.corrections.autofocus import phase_errors
from torchsar.corrections.autofocus.focus import Focus, Mode
from torchsar.corrections.autofocus.phase_errors import Estimate, entropy, interpolated, pulses_as_blurred
from torchsar.corrections.autofocus.phase_gradient import phase_gradient
from torchsar.corrections.autofocus.track import TrackSearch, with_offsets
from torchsar.corrections.narrowing import narrowed
from torchsar.data import PhaseHistory
from torchsar.data.pulse_file import Aperture, Block, PulseFile
from torchsar.geometry import Geometry, Grid
from torchsar.geometry.collection import azimuths, nearest_range
from torchsar.geometry.ranges import wavevectors
from torchsar.linalg.complex import phase_shifted
from torchsar.measurements.grids import grid_for_pulses
from torchsar.measurements.settings import MeasurementSettings
from torchsar.operators import ExactRange, Spotlight

_MOST_SAMPLES = 2**22  # of a channel; more are narrowed to the region that is looked at
_FEWEST_CELLS, _MOST_CELLS = 256, 640  # a side
_COARSEST, _FINEST = 1.6, 2.2  # pixels per cell; with fewer, a point may settle a pixel off in range, out of focus
_NEAR = 0.05  # radians that the scene subtends, from where the line of sight differs across it
_FEWEST_FOR_A_TRACK = 16  # pulses
_NARROWEST_PART = 5.0  # degrees; parts that are focused apart lose their common place
_IMAGES = 20


def focus_pulses(
    source: PhaseHistory | PulseFile, settings: MeasurementSettings, mode: Mode, width: float | None
) -> tuple[PhaseHistory | PulseFile, Focus]:
    """The data without their error. With a `width` in degrees, a wide aperture is focused in parts."""
    is_large = isinstance(source, PulseFile) or math.prod(source.shape[-2:]) > _MOST_SAMPLES
    angles, width = azimuths(source.geometry), width and max(width, _NARROWEST_PART)
    if isinstance(source, PhaseHistory) and width and angles.max() - angles.min() > 1.5 * width:
        if mode == "track":
            raise InputError("autofocus=track needs the whole aperture at once; leave out subapertures.width")
        focus = _by_parts(source, settings, mode, width)
        return _without(source, focus.phase_error, angles), focus

    grid = _grid_to_focus_on(source.geometry, settings)
    exact = settings.wants_exact(source.header, source.geometry, grid)
    data = narrowed(source, grid, exact=exact, trimmed=False) if is_large else source
    assert isinstance(data, PhaseHistory)
    estimate = _estimate(data, grid, settings, mode)
    error = estimate.error
    if is_large:
        nodes, order = azimuths(data.geometry).sort()
        error = interpolated(error[order], nodes, angles) if error.any() else torch.zeros_like(angles)
    if _wants_track(data, grid, settings, mode, is_large):
        search = TrackSearch(replace(data, samples=data.samples.to(settings.like)), grid, settings.backend)
        moved = with_offsets(data, offsets := search.offsets())
        rest = _estimate(moved, grid, settings, mode)
        if phase_errors.is_sharper(rest.after, estimate.after, search.parameters / search.blurred(offsets).cells):
            focus = Focus.of(rest._replace(before=estimate.before), grid, rest.error, offsets=offsets)
            return _without(moved, rest.error, angles), focus
    return _without(source, error, angles), Focus.of(estimate, grid, error)


def _estimate(data: PhaseHistory, grid: Grid, settings: MeasurementSettings, mode: Mode) -> Estimate:
    settings.require_room(grid, _IMAGES * math.prod(data.shape[:-2]))
    kind = ExactRange if settings.wants_exact(data.header, data.geometry, grid) else Spotlight
    data = replace(data, samples=data.samples.to(settings.like))
    blurred = pulses_as_blurred(data, kind(data.geometry, grid, mask=data.mask, backend=settings.backend), grid)
    if mode != "pga" or len(blurred.order) < phase_errors.FEWEST_PULSES:
        return phase_errors.estimate(blurred)
    if data.samples.requires_grad or is_tracked(data.samples):
        raise InputError("autofocus=pga has no gradients; use autofocus=true")
    return phase_errors.confirmed(blurred, [(_by_phase_gradient(data, grid, settings), len(blurred.order))])


def _by_phase_gradient(data: PhaseHistory, grid: Grid, settings: MeasurementSettings) -> Tensor:
    """On a grid that is turned so that its rows run across the line of sight."""
    angles = azimuths(data.geometry)
    turn = math.radians(90 - float(angles.max() + angles.min()) / 2)
    rotation = angles.new_tensor([[math.cos(turn), math.sin(turn), 0], [-math.sin(turn), math.cos(turn), 0], [0, 0, 1]])
    antenna_positions = (data.geometry.antenna_positions.unflatten(-1, (-1, 3)) @ rotation).flatten(-2)
    geometry = Geometry.of_antenna_positions(data.geometry.frequencies, antenna_positions)
    middle = angles.new_tensor([*grid.center, 0]) @ rotation
    # The whole period across, or the phases that change fastest would blur beyond the lines.
    (across, along), (length, period) = geometry.resolution, geometry.folding_lengths
    shape = math.ceil(1.2 * min(length, max(grid.extent)) / along), math.ceil(1.3 * period / across)
    turned = Grid(shape, (across / 1.3, along / 1.2), middle[:2].tolist())
    settings.require_room(turned, _IMAGES * math.prod(data.shape[:-2]))
    operator = Spotlight(geometry, turned, mask=data.mask, backend=settings.backend)
    rates = wavevectors(
        geometry.frequencies.mean()[None], antenna_positions.reshape(-1, *antenna_positions.shape[-2:])[0]
    )[0, :, 0]
    return phase_gradient(pulses_as_blurred(data, operator, turned), -rates * turned.spacing[0] / (2 * math.pi))


def _by_parts(data: PhaseHistory, settings: MeasurementSettings, mode: Mode, width: float) -> Focus:
    """The pictures are those of the part that gained most."""
    angles = azimuths(data.geometry)
    span = float(angles.max() - angles.min())
    count = max(1, round(span / width))
    parts = ((angles - angles.min()) * (count / max(span, 1e-300))).long().clamp(max=count - 1)
    error, found = torch.zeros_like(angles), []
    for index in parts.unique():
        part = data.select(parts == index)
        grid = _grid_to_focus_on(part.geometry, settings)
        found.append((_estimate(part, grid, settings, mode), grid))
        error = error.masked_scatter(parts == index, found[-1][0].error)
    estimate, grid = max(found, key=lambda each: float(entropy(each[0].before) - entropy(each[0].after)))
    return Focus.of(estimate, grid, error)


def _grid_to_focus_on(geometry: Geometry, settings: MeasurementSettings) -> Grid:
    """The grid asked for, unless it is too small to hold the blur, or larger, finer or coarser than suits it."""
    grid, nearest = grid_for_pulses(geometry, settings.grid), nearest_range(geometry)
    axes = []
    for size, step, middle, cell, whole in zip(
        grid.extent, grid.spacing, grid.center, geometry.resolution, geometry.unambiguous_extent, strict=True
    ):
        cell = min(cell, size)
        step = min(max(step, cell / _FINEST), cell / _COARSEST)
        wanted = min(max(size, min(_FEWEST_CELLS * cell, whole, nearest / 2)), _MOST_CELLS * cell)
        shift = min(max(0, wanted - size) / 2, max(0, abs(middle) - (whole - wanted) / 2), abs(middle))
        axes.append((max(1, round(wanted / step)), step, middle - math.copysign(shift, middle)))
    counts, steps, middles = zip(*axes, strict=True)
    return Grid(counts[::-1], steps, middles)


def _wants_track(data: PhaseHistory, grid: Grid, settings: MeasurementSettings, mode: Mode, is_large: bool) -> bool:
    obstacles = {
        "gives no gradients": data.samples.requires_grad or is_tracked(data.samples),
        "needs exact ranges, and the header of these data says plane waves": data.header.wavefronts == "plane",
        "needs exact ranges, and model=plane takes these data as plane waves": settings.model == "plane",
        f"takes up to {_MOST_SAMPLES:,} samples a channel": is_large,
        f"needs {_FEWEST_FOR_A_TRACK} pulses with echoes": data.present.any(-1).sum(-1).min() < _FEWEST_FOR_A_TRACK
        or not data.samples.any(),
    }
    for obstacle in (text for text, applies in obstacles.items() if applies):
        if mode == "track":
            raise InputError(f"autofocus=track {obstacle}; use autofocus=phase")
        return False
    is_near = max(grid.extent) > _NEAR * nearest_range(data.geometry)
    return mode == "track" or (mode is True and is_near and settings.wants_exact(data.header, data.geometry, grid))


def _without(source: PhaseHistory | PulseFile, error: Tensor, angles: Tensor) -> PhaseHistory | PulseFile:
    if not error.any():
        return source
    if isinstance(source, PhaseHistory):
        return replace(source, samples=phase_shifted(source.samples, -error[:, None]))
    known, order = angles.sort()

    def corrected(aperture: Aperture) -> Aperture:
        own = interpolated(error[order], known, azimuths(aperture.outline))

        def read(rows: slice) -> Block:
            block = aperture.read(rows)
            return block._replace(samples=phase_shifted(block.samples, -own[rows, None]))

        return replace(aperture, read=read)

    return replace(source, apertures=tuple(map(corrected, source.apertures)))
