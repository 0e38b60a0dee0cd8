"""Phase history in named arrays: with the antenna's positions, or with a turntable's angles."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torchsar.core.errors import InputError
from torchsar.data import PhaseHistory
from torchsar.data.header import Header, Provenance, noted, warned
from torchsar.geometry import Geometry, Grid
from torchsar.geometry.ranges import far_field_positions
from torchsar.io.decoding.named_arrays import Arrays, is_complex
from torchsar.io.decoding.pixels import as_complex
from torchsar.io.decoding.range_profiles import frequency_count, phase_histories
from torchsar.io.options import ReadOptions
from torchsar.operators import Spotlight

_HERTZ = {"Hz": 1.0, "MHz": 1e6, "GHz": 1e9}
_HIGHEST_GHZ = 1e4
_DOUBTFUL = 1e3, 1e6  # such numbers may well be MHz
_MOST_POLARIZATIONS = 4
_MOST_OBLONG = 15.0  # a resolution cell; angles in radians that are taken for degrees make it 57 times as long
_LARGEST_TRIAL = 1024  # pixels on each side
_CLEARLY_SHARPER = 1.02


def read(arrays: Arrays, kind: str, options: ReadOptions) -> PhaseHistory:
    if options.angles is not None and options.positions is not None:
        raise InputError("give input.angles or input.positions, not both")
    samples = _samples(arrays, options)
    if samples.ndim not in (2, 3):
        raise InputError(f"'samples' has shape {samples.shape}; it must be 2-D, or 3-D with channels first")
    mask, is_turntable = arrays.get("mask"), options.angles is not None
    provenance = Provenance(
        f"{kind} {(options.kind or 'phase_history').replace('_', ' ')}",
        applied_keys=frozenset({"channel_axis", "kind"}),
    )
    header = Header(wavefronts="plane" if is_turntable else None, provenance=provenance)

    def readings(frequency_axis: int) -> list[PhaseHistory]:
        matrix, present = samples, mask
        if frequency_axis == 0:
            matrix, present = samples.swapaxes(-1, -2), None if mask is None else mask.swapaxes(-1, -2)
        matrices, own = [matrix], header
        if options.kind == "range_profiles":
            count, own = _frequency_count(arrays, options, matrix, header)
            matrices = list(phase_histories(matrix if present is None else matrix * present, count))
            present = None if present is None else np.asarray(present.any(-1, keepdims=True))
        frequencies, own = _frequencies(arrays, options, matrices[0].shape[-1], own)
        geometry = Geometry(frequencies, _positions(arrays, options, matrix.shape[-2]), _receivers(arrays, options))
        doubts = _doubts(geometry, options) + _unread_receivers(arrays)
        return [PhaseHistory(each, geometry, present, header=warned(own, *doubts)) for each in matrices]

    def laid_out(frequency_axis: int) -> PhaseHistory:
        first, *others = readings(frequency_axis)
        if not others:
            return first
        best, is_clear = _best_focused([first, *others], by_default=0)
        doubt = "the scene centre is taken to be in the middle range bin, though the first focuses as well"
        return [first, *others][best] if is_clear else replace(first, header=warned(first.header, doubt), metadata={})

    if options.frequency_axis is not None:
        return laid_out(options.frequency_axis)
    try:
        usual = laid_out(1)
    except InputError as error:
        try:
            return laid_out(0)  # MATLAB users keep a pulse per column
        except InputError as other_error:
            raise (other_error if "shape" in str(error) and "shape" not in str(other_error) else error) from None
    if options.angles is None:
        return usual
    try:
        layouts = laid_out(0), usual
    except InputError:
        return usual
    axis, is_clear = _best_focused(layouts, by_default=0 if kind == "MATLAB" else 1)
    data, taken = (
        layouts[axis],
        f"the {'range bins' if options.kind == 'range_profiles' else 'frequencies'} are taken to run along axis {axis}",
    )
    header = (
        noted(data.header, f"{taken}, which focuses better")
        if is_clear
        else warned(data.header, f"{taken}, though either fits; set input.frequency_axis to be sure")
    )
    return replace(data, header=header, metadata={})


def _samples(arrays: Arrays, options: ReadOptions) -> np.ndarray:
    name = options.variable or _only_matrix(arrays)
    pairs = [pair for pair in arrays.in_two_parts() if name in pair or name not in arrays]
    if pairs and not (options.variable and name not in arrays):
        channels = [as_complex(np.stack([np.squeeze(arrays[part]) for part in pair], -1)) for pair in pairs]
        if len({each.shape for each in channels}) > 1:
            raise InputError("it holds several pairs of parts; choose one with input.variable")
        samples = np.stack(channels) if len(channels) > 1 else channels[0]
    else:
        samples = _named(arrays, name)
    if is_complex(samples) or (samples.ndim > 2 and samples.shape[-1] == 2):
        samples = as_complex(samples)
    if options.channel_axis is not None:
        if samples.ndim != 3 or not -3 <= options.channel_axis < 3:
            raise InputError(
                f"input.channel_axis={options.channel_axis}, but the samples have the shape {samples.shape}"
            )
        return np.moveaxis(samples, options.channel_axis, 0)
    has_channels_last = samples.ndim == 3 and samples.shape[-1] <= _MOST_POLARIZATIONS < samples.shape[0]
    return np.moveaxis(samples, -1, 0) if has_channels_last and options.angles is not None else samples


def _named(arrays: Arrays, name: str) -> np.ndarray:
    if name in ("samples", "frequencies", "positions") and name not in arrays:
        raise InputError(
            f"no array '{name}'; phase history needs samples, frequencies and positions, or the keys input.variable, "
            "input.frequencies and input.positions or input.angles"
        )
    return arrays.named(name)


def _only_matrix(arrays: Arrays) -> str:
    found = [] if "samples" in arrays else [name for name, each in arrays.items() if is_complex(each) and each.ndim > 1]
    if len(found) > 1:
        raise InputError(f"it holds several complex arrays ({', '.join(found)}); choose one with input.variable")
    return found[0] if found else "samples"


def _vector(arrays: Arrays, given: str | tuple[float, float], count: int) -> np.ndarray:
    if not isinstance(given, str):
        return np.linspace(*given, count)
    values = _named(arrays, given)
    for mesh in (values, values.T) if values.ndim == 2 and min(values.shape) > 1 else ():
        if (mesh == mesh[0]).all():
            return mesh[0]
    return values.ravel() if values.size == max(values.shape, default=1) else values


def _frequency_count(arrays: Arrays, options: ReadOptions, profiles: np.ndarray, header: Header) -> tuple[int, Header]:
    if isinstance(named := options.frequencies or "frequencies", str):
        return len(_vector(arrays, named, 0)), header
    count, is_clear = frequency_count(profiles)
    taken = f"the {profiles.shape[-1]} range bins are taken to come from {count} frequencies"
    return count, noted(header, taken) if is_clear else warned(header, f"{taken}; name an array of them to be sure")


def _frequencies(arrays: Arrays, options: ReadOptions, count: int, header: Header) -> tuple[np.ndarray, Header]:
    """In Hz, and the header with what was assumed of their unit."""
    given, unit = options.frequencies or "frequencies", options.frequency_unit
    values = _vector(arrays, given, count)
    if not values.size or values.dtype.kind not in "iuf":
        return values, header
    if unit is None and isinstance(given, str) and "mhz" in given.lower():
        unit, header = "MHz", noted(header, f"'{given}' is taken as MHz, by its name")
    if unit is None:
        unit = "GHz" if values.max() < _HIGHEST_GHZ else "Hz"
        if _DOUBTFUL[0] < values.max() < _DOUBTFUL[1]:
            doubt = f"the frequencies are taken as {unit}; if they are MHz, set input.frequency_unit=MHz"
            header = warned(header, doubt)
        elif unit == "GHz":
            header = noted(header, "the frequencies are all below 10⁴, so they are taken as GHz")
    return _HERTZ[unit] * values.astype(float), header


def _positions(arrays: Arrays, options: ReadOptions, count: int) -> np.ndarray:
    if options.angles is not None:
        angles = _vector(arrays, options.angles, count).astype(float)
        azimuth = np.radians(angles) if options.angle_unit == "degrees" else angles
        return far_field_positions(azimuth, np.radians(options.elevation or 0.0))
    names = options.positions or "positions"
    if not isinstance(names, str):
        return np.stack([arrays.named(name).ravel() for name in names], -1)
    return _by_pulse(_named(arrays, names))


def _receivers(arrays: Arrays, options: ReadOptions) -> np.ndarray | None:
    return _by_pulse(arrays["receivers"]) if "receivers" in arrays and options.angles is None else None


def _unread_receivers(arrays: Arrays) -> list[str]:
    names = [] if "receivers" in arrays else [each for each in arrays if each.lower().startswith("receiver")]
    return [f"{each!r} is not read; a second antenna's positions must be named 'receivers'" for each in names]


def _by_pulse(positions: np.ndarray) -> np.ndarray:
    return positions.T if positions.ndim == 2 and positions.shape[0] == 3 != positions.shape[1] else positions


def _doubts(geometry: Geometry, options: ReadOptions) -> list[str]:
    """Of a turntable's angles."""
    if options.angles is None:
        return []
    if not isinstance(options.angles, str) and 180 < options.angles[0] - options.angles[1] < 359:
        first, last = options.angles
        return [f"the angles fall by {first - last:g}°; to pass zero, set input.angles=[{first - 360:g},{last:g}]"]
    azimuth = np.unwrap(geometry.azimuth.deg2rad().numpy())
    span, frequencies = float(np.ptp(azimuth)), geometry.frequencies
    if options.angle_unit == "radians":
        return [f"the angles span {np.degrees(span):.0f}°; are they in radians?"] * (span > 2.05 * np.pi)
    is_narrow = 0 < _MOST_OBLONG * span < float((frequencies.max() - frequencies.min()) / frequencies.mean())
    is_named = isinstance(options.angles, str) and "rad" in options.angles.lower()
    doubt = f"the angles are taken as {np.degrees(span):.3g}° in all; if they are radians, set input.angle_unit=radians"
    return [doubt] * (is_narrow or is_named)


def _best_focused(readings: Sequence[PhaseHistory], by_default: int) -> tuple[int, bool]:
    """Its index, and whether that is clear. Only the right reading undoes the scatterers' walk in range."""
    sharpness = [_sharpness(each) for each in readings]
    is_clear = max(sharpness) > _CLEARLY_SHARPER * min(sharpness)
    is_better = max(sharpness) > _CLEARLY_SHARPER * sharpness[by_default]
    return int(np.argmax(sharpness)) if is_better else by_default, is_clear


def _sharpness(data: PhaseHistory) -> float:
    """One over the number of pixels that hold the power, in an image with two pixels to a resolution cell."""
    geometry, samples = data.geometry, data.samples.reshape(-1, *data.samples.shape[-2:])[0]
    spacing = [cell / 2 for cell in geometry.resolution]
    counts = [
        min(extent / step, _LARGEST_TRIAL) for extent, step in zip(geometry.unambiguous_extent, spacing, strict=True)
    ]
    if not np.isfinite([*spacing, *counts]).all() or not samples.any():
        return 0.0
    grid = Grid([max(1, round(count)) for count in reversed(counts)], spacing)
    power = Spotlight(geometry, grid).adjoint((samples / samples.abs().max()).to(torch.complex64)).abs().double() ** 2
    return float(power.square().sum() / power.sum() ** 2)
