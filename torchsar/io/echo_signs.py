"""Noticing that a complex array with no metadata holds echoes, and is no image.

An image is as sharp as it can be made. Echoes become sharper under a Fourier transform or a chirp.
"""

import math
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchsar.core.errors import InputError
from torchsar.data.header import warned
from torchsar.data.image_file import ImageFile
from torchsar.geometry.stripmap import REQUIRED_KEYS
from torchsar.io.decoding.named_arrays import Arrays
from torchsar.io.decoding.pixels import with_unit_peak
from torchsar.io.options import ReadOptions

_STRIPMAP_ADVICE = "To focus raw stripmap echoes (input.kind=stripmap), set " + ", ".join(
    f"input.{key}" for key in REQUIRED_KEYS
)
_IF_AN_IMAGE = "If it is an image, set input.kind=image"
_CUBE = (
    "this looks like a cube of samples and not a stack of images: a Fourier transform makes it a few sharp points. "
    "Reshape it to (positions, frequencies), and set input.kind=phase_history, input.frequencies and input.positions. "
    + _IF_AN_IMAGE
)
_FREQUENCY = re.compile(r"fre?q|[gm]?hz|^f(_?(vec|list|axis|s))?$", re.IGNORECASE)
_ANGLE = re.compile(r"azi|angle|ang$|theta|phi|aspect|deg|rad$|^(az|th)(_|$)", re.IGNORECASE)
_NAMES = {1: "y axis", 2: "x axis"}
_SAMPLE, _MOST_SAMPLED = 1024, 2**22  # pixels on each side, and in all channels
_FEWEST, _FEWEST_IN_A_CUBE = 16, 8
_MOST_LEVELS = 64
_CHIRP_LINES, _CHIRP_LAG, _SHORTEST_CHIRP = 64, 8, 20
# Chosen between Gotcha, the rail, the turntable and simulated echoes, and some 5,000 windows of our real images.
_NEIGHBOURS = (15, 7)  # along one axis, and along both
_BLOCKS, _FEWEST_BLOCKS, _FEW_PIXELS = (64, 30), 3, 2048
_FEWEST_BINS = (10, 70)  # of a block's band, along one axis and along both; a narrower one is itself a point
_LASTING = 0.4  # of an axis; a window leaves about half
_LEAST_PEAKINESS = 4.0  # speckle has 2 at most, however narrow its band
_LEAST_GAIN = 3.0  # in contrast
_SPECKLE_CONTRAST = 2.0


class NoImageError(InputError):
    """The array is not the image that it was taken for."""


class _Sharpness(NamedTuple):
    contrast: float
    """`mean(I²) / mean(I)²`."""
    peakiness: float
    """The same against the local mean, so that a narrow band or a bright region does not count."""

    @classmethod
    def of(cls, values: np.ndarray, axes: tuple[int, ...], beyond_band: bool = False) -> "_Sharpness":
        """With `beyond_band`, an oversampled image's band, which all its lines share, does not count as a peak."""

        def peakiness(power: np.ndarray) -> float:
            local = power
            for axis in axes:
                local = _neighbours(local, _NEIGHBOURS[len(axes) - 1], axis).mean(0)
            return float((power**2).sum() / ((local**2).sum() or 1))

        power = np.abs(values) ** 2
        mean = power.mean(tuple(set(range(values.ndim)) - set(axes)), keepdims=True)
        shared = peakiness(np.minimum(mean, mean.mean())) if beyond_band else 1
        return cls(_contrast(values), peakiness(power) / (shared or 1))

    def gain_over(self, contrast: float) -> float:
        """Zero unless it is of sharp points."""
        return self.contrast / contrast if self.peakiness > _LEAST_PEAKINESS else 0.0


def refuse_axes_of_echoes(image: ImageFile, arrays: Arrays, options: ReadOptions) -> None:
    """Raise if a vector of frequencies fits one of its axes, unless the user has said that it is an image."""
    if options.describes_an_image or min(image.shape[-2:]) < _FEWEST:
        return
    fitting = [name for name in arrays if arrays.stored(name).long_axes in {(count,) for count in image.shape}]
    vectors = [name for name in fitting if _is_monotonic(np.ravel(arrays[name]))]
    frequencies, angles = (
        next((name for name in vectors if pattern.search(name.rpartition(".")[2])), None)
        for pattern in (_FREQUENCY, _ANGLE)
    )
    if frequencies and (angles or len(vectors) == 1):
        raise _as_pulses("phase_history", f"'{frequencies}' fits one of its axes", frequencies, angles)


def checked_for_echoes(image: ImageFile) -> ImageFile:
    """Raise, with the keys to give, if it is echoes. A chirp may also be a blur, so that is only doubted."""
    if min(image.shape[-2:]) < _FEWEST or ((values := _sample(image)) == values.flat[0]).all():
        return image
    if levels := _quantizer_levels(values):
        raise NoImageError(
            f"this looks like raw echoes and not an image: it has {levels} levels, as a receiver's converter gives. "
            f"{_STRIPMAP_ADVICE}. {_IF_AN_IMAGE}"
        )
    values = np.where(values == 0, 0, values - values[values != 0].mean())
    is_cube = len(values) >= _FEWEST_IN_A_CUBE
    if (axes := _sharpening_transform(values)) is not None:
        if is_cube:
            raise NoImageError(_CUBE)
        if len(axes) == 2:
            raise _as_pulses("phase_history", "its Fourier transform is a few sharp points")
        raise _as_pulses(
            "range_profiles", f"a Fourier transform along its {_NAMES[axes[0]]} makes it a few sharp points"
        )
    if is_cube and _transform_gain(values, (0,)) > _LEAST_GAIN:
        if _contrast(values) < 0.9 * _SPECKLE_CONTRAST:
            raise NoImageError(_CUBE)
        return replace(image, header=warned(image.header, f"unless it is a tomographic stack, {_CUBE}"))
    for axis in (2, 1):
        if (gain := _chirp_gain(values, axis)) > _LEAST_GAIN:
            doubt = (
                f"its contrast rises {gain:.0f} times under a chirp along its {_NAMES[axis]}, so it looks like raw or "
                "range-compressed echoes, and not an image. See input.kind=range_profiles and input.kind=stripmap; "
                "for a blurred image, set input.kind=image and autofocus=true"
            )
            return replace(image, header=warned(image.header, doubt))
    return image


def _as_pulses(kind: str, sign: str, frequencies: str | None = None, angles: str | None = None) -> InputError:
    what = "range-compressed pulses" if kind == "range_profiles" else "raw echoes"
    other = "phase_history" if kind == "range_profiles" else "range_profiles"
    return NoImageError(
        f"this looks like {what} and not an image: {sign}. Set input.kind={kind} (or {other}). For a turntable, set "
        f"input.frequencies={frequencies or '[first,last] in Hz'} and "
        f"input.angles={angles or '[first,last] in degrees'}; for a track, input.positions. "
        f"For stripmap echoes, input.kind=stripmap. {_IF_AN_IMAGE}"
    )


def _sample(image: ImageFile) -> np.ndarray:
    """(channels, rows, columns) from the middle, scaled to a peak of 1, with zeros for missing pixels."""
    channels = math.prod(image.shape[:-2])
    part = image.middle(int(np.clip(math.sqrt(_MOST_SAMPLED / channels), _FEWEST, _SAMPLE)))
    return with_unit_peak(np.asarray(part.whole()).reshape(-1, *part.shape[-2:]))


def _is_monotonic(values: np.ndarray) -> bool:
    if values.dtype.kind not in "iuf":
        return False
    steps = np.diff(values.astype(float))
    return max((steps > 0).mean(), (steps < 0).mean()) > 0.9  # angles may wrap around


def _contrast(values: np.ndarray) -> float:
    power = np.abs(values) ** 2
    return float((power**2).mean(dtype=float) / (power.mean(dtype=float) ** 2 or 1))


def _quantizer_levels(values: np.ndarray) -> int:
    """Their number, if they are few, and either straddle zero or pile up at both ends; else zero."""
    levels, counts = np.unique(values.real[0, :256, :256], return_counts=True)
    if not 2 <= len(levels) <= _MOST_LEVELS or counts.sum() < 16 * _MOST_LEVELS:
        return 0
    changes = (np.diff(values.real[0, :256, :256]) != 0).mean()
    if changes < 0.25 or not values.imag.any() or _contrast(values - values.mean()) > 1.1 * _SPECKLE_CONTRAST:
        return 0  # a drawing, or a dark image
    straddle = levels[0] < 0 < levels[-1] and np.abs(levels).min() > 0.3 * np.diff(levels).min()
    pile_up = all(counts[end] > max(counts[inner] / 2, counts.sum() / 200) for end, inner in ((0, 1), (-1, -2)))
    return len(levels) * bool(straddle or pile_up)


def _sharpening_transform(values: np.ndarray) -> tuple[int, ...] | None:
    """The axes along which a Fourier transform makes it sharpest, if any makes it far sharper."""
    gains = {axes: _transform_gain(values, axes) for axes in ((1,), (2,), (1, 2))}
    best = max(gains, key=gains.__getitem__)
    return best if gains[best] > _LEAST_GAIN else None


def _transform_gain(values: np.ndarray, axes: tuple[int, ...]) -> float:
    """Of the whole, or of blocks that are so short that no scatterer walks out of its range bin."""
    # Echoes last along the whole axis, and turn; a wall does not, and a line of fill does not.
    power = np.abs(values) ** 2
    if any(
        _effective_count(power.sum(tuple({0, 1, 2} - {axis}), dtype=float)) < _LASTING * values.shape[axis]
        for axis in axes
    ):
        return 0.0
    contrast, values = _contrast(values), values - values.mean(axes, keepdims=True)
    lines = power.sum(axes, dtype=float)
    is_in_all_lines = axes in ((1,), (2,)) and _effective_count(lines) > lines.size / 3  # as a small target is not
    gains = [_Sharpness.of(np.fft.fftn(values, axes=axes), axes, beyond_band=is_in_all_lines).gain_over(contrast)]
    for side in _BLOCKS:
        blocks = values
        for axis in (each for each in axes if each and values.shape[each] >= _FEWEST_BLOCKS * side):
            count = values.shape[axis] // side
            blocks = np.concatenate(np.split(blocks.take(range(count * side), axis), count, axis))
        if blocks is not values:
            spectrum = np.fft.fftn(blocks, axes=axes)
            bins = _effective_count((np.abs(spectrum) ** 2).sum(tuple({0, 1, 2} - set(axes)), dtype=float))
            gains += [_Sharpness.of(spectrum, axes, beyond_band=True).gain_over(contrast)] * (
                bins > _FEWEST_BINS[len(axes) - 1]
            )
    # In a few hundred pixels, one wall can do as much.
    return max(gains) / (2 if values.size < _FEW_PIXELS else 1)


def _neighbours(values: np.ndarray, count: int, axis: int) -> np.ndarray:
    """So many around each entry, along a new first axis. Importing SciPy's filters would slow every small run."""
    wrapped = values.take(range(-(count // 2), values.shape[axis] + count // 2), axis, mode="wrap")
    return np.moveaxis(sliding_window_view(wrapped, count, axis), -1, 0)


def _effective_count(power: np.ndarray) -> float:
    return float(power.sum() ** 2 / ((power**2).sum() or 1))


def _chirp_gain(values: np.ndarray, axis: int) -> float:
    """By how much the best chirp along this axis raises the contrast of the strongest lines."""
    lines = np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])
    lines = lines[np.argsort(np.linalg.norm(lines, axis=1))[-_CHIRP_LINES:]]
    count = lines.shape[1]
    if count < 2 * _SHORTEST_CHIRP:
        return 0.0
    # A chirp exp(jπn²/a), times itself some samples earlier, is a tone.
    tones = (np.abs(np.fft.fft(lines[:, _CHIRP_LAG:] * lines[:, :-_CHIRP_LAG].conj(), 16 * count)) ** 2).sum(0)
    rates = np.fft.fftfreq(len(tones)) / _CHIRP_LAG
    is_possible = (np.abs(rates) > 1 / (8 * count)) & (np.abs(rates) < 1 / _SHORTEST_CHIRP)
    floor = np.repeat(np.median(_neighbours(tones[::16], 31, 0), 0), 16) + 1e-6 * tones.max() + 1e-30
    length = 1 / rates[np.argmax(is_possible * tones / floor)] if (is_possible & (tones > 0)).any() else _SHORTEST_CHIRP
    spectrum, frequencies = np.fft.fft(lines), np.fft.fftfreq(count)
    center = np.angle(np.vdot(lines[:, :-1], lines[:, 1:])) / (2 * np.pi)

    def compressed(trial: tuple[float, float]) -> np.ndarray:
        offsets = (frequencies - trial[1] + 0.5) % 1 - 0.5
        return np.fft.ifft(spectrum * np.exp(1j * np.pi * trial[0] * offsets**2).astype(spectrum.dtype))

    best = length, 0.0
    for reach in (0.12, 0.02):
        trials = [(best[0] * (1 + step), each) for step in np.linspace(-reach, reach, 13) for each in (0.0, center)]
        best = max(trials, key=lambda trial: _contrast(compressed(trial)))
    return _Sharpness.of(compressed(best), (1,)).gain_over(_contrast(lines))
