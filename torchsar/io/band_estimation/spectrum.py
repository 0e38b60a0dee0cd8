"""Estimating an image's band from its pixels, for files whose metadata do not tell it."""

from dataclasses import replace

import numpy as np

from torchsar.data.bands import Band
from torchsar.data.image_file import Unknown
from torchsar.io.decoding.pixels import with_unit_peak

_SHORTEST = 16  # pixels along an axis; fewer say nothing about the spectrum
_LEAST_CONTRAST = 8.0  # dB between the band and the gap; with less, the band fills the axis
_EDGE_SHARE = 0.25  # an edge is where the spectrum has risen this much of the way, in dB
_FINEST_BINS = 256
_SHORTEST_RAMP = 32  # pixels
_WINDOW_KNOTS = 17
_MOST_OUTSIDE = 0.005  # of the energy, beyond a stated band that is to be believed
_LEAST_NARROWING = 0.02  # nats of the spectrum's entropy


def estimate_bands(pixels: np.ndarray) -> tuple[Band, Band]:
    """The bands along x and y of an image (..., rows, columns), in which missing pixels are NaN or zero."""
    along_x, along_y = (estimate_band(lines_along(pixels, axis)) for axis in (-1, -2))
    return along_x, along_y


def lines_along(pixels: np.ndarray, axis: int) -> np.ndarray:
    """Each line counts alike, so that the clutter decides and not a few bright targets. Empty ones are left out."""
    lines = with_unit_peak(np.moveaxis(pixels, axis, -1)).reshape(-1, pixels.shape[axis])
    energies = np.linalg.norm(lines, axis=1)
    return lines[energies > 0] / energies[energies > 0, None]


def estimate_band(lines: np.ndarray, stated: Band | None = None, unknown: Unknown = Unknown.ALL) -> Band:
    """`stated`, with what is `unknown` of it taken from these lines."""
    stated, count = stated or Band(), lines.shape[1]
    if count < _SHORTEST or len(lines) == 0:
        return stated
    if Unknown.CENTER not in unknown:
        frequencies, power = stated.center + stated.offsets(count).numpy(), _mean_spectrum(lines, 0.0)
        edges = stated.center - stated.width / 2, stated.center + stated.width / 2
        return replace(stated, window=_window(frequencies, power, *edges))
    drift = find_drift(lines)
    power = _mean_spectrum(lines, drift)
    if Unknown.WIDTH not in unknown:
        band = _of_width(power, stated.width)
        if Unknown.IN_DOUBT not in unknown or _outside(power, band) < _MOST_OUTSIDE:
            return replace(band, drift=drift, window=band.window if Unknown.WINDOW in unknown else stated.window)
    return replace(_between_edges(power), drift=drift)


def share_outside(lines: np.ndarray, band: Band) -> float:
    """Of the energy of these lines, beyond the band."""
    return _outside(_mean_spectrum(lines, band.drift), band) if lines.size and lines.shape[1] >= _SHORTEST else 0.0


def _outside(power: np.ndarray, band: Band) -> float:
    return power[np.abs(band.offsets(len(power)).numpy()) > band.width / 2 + 2 / len(power)].sum() / power.sum()


def _mean_spectrum(lines: np.ndarray, drift: float) -> np.ndarray:
    count, filled = lines.shape[1], np.flatnonzero(lines.any(0))
    taper = np.zeros(count)
    taper[filled[0] : filled[-1] + 1] = _tukey(filled[-1] + 1 - filled[0])  # an empty border is no part of the image
    lines = lines * (np.exp(-1j * np.pi * drift * (np.arange(count) - count // 2) ** 2) * taper).astype(lines.dtype)
    return _smooth((np.abs(np.fft.fft(lines)) ** 2).mean(0, dtype=float), count // _FINEST_BINS)


def _of_width(power: np.ndarray, width: float) -> Band:
    """The band of this width that leaves out the weakest bins; where nothing is left out, around the mean frequency."""
    count, frequencies = len(power), np.fft.fftfreq(len(power))
    center = np.angle(power @ np.exp(2j * np.pi * frequencies)) / (2 * np.pi)
    if (gap := round((1 - width) * count)) >= 2:
        logs = np.log(power + 1e-6 * power.max())
        start = np.convolve(np.r_[logs, logs[: gap - 1]], np.ones(gap), "valid").argmin()
        center = ((start + (gap - 1) / 2) / count) % 1 - 0.5
    around = center + Band(center=center).offsets(count).numpy()
    return Band(width, float(center), _window(around, power, center - width / 2, center + width / 2))


def _between_edges(power: np.ndarray) -> Band:
    count, frequencies = len(power), np.fft.fftfreq(len(power))
    # Put the gap at the two ends, so that the band lies in one piece between them.
    gap = _smooth(np.log(power + 1e-12 * power.max()), count // 40).argmin()
    frequencies, power = frequencies[gap] + np.arange(count) / count - 1, np.roll(power, -gap)
    levels = 10 * np.log10(power / power.max() + 1e-6)
    floor = np.median(np.sort(levels)[: max(2, count // 25)])
    if np.median(levels[levels >= levels.mean() - 1e-6]) - floor < _LEAST_CONTRAST:
        low, high = frequencies[0] - 0.5 / count, frequencies[-1] + 0.5 / count
        if floor > -_LEAST_CONTRAST / 2:
            return Band()
    else:
        inside = np.flatnonzero(levels > max(floor * (1 - _EDGE_SHARE), -30))
        # Leakage widens a cliff at its foot, so move in to where it has half its height in amplitude.
        first, last = (
            part[np.argmax(levels[part] > levels[part].max() - 6)]
            for part in (inside[: 2 + count // 32], inside[::-1][: 2 + count // 32])
        )
        low, high = frequencies[first] - 0.5 / count, frequencies[last] + 0.5 / count

    center = ((low + high) / 2 + 0.5) % 1 - 0.5
    return Band(min(1.0, float(high - low)), float(center), _window(frequencies, power, low, high))


def _window(frequencies: np.ndarray, power: np.ndarray, low: float, high: float) -> tuple[float, ...]:
    knots = np.linspace(low, high, _WINDOW_KNOTS)
    reach = max((high - low) / _WINDOW_KNOTS, 1.001 / len(power))
    weights = np.clip(1 - np.abs(knots[:, None] - frequencies) / reach, 0, None) * (
        (frequencies > low) & (frequencies < high)
    )
    window = np.sqrt(weights @ power / weights.sum(1))
    return tuple((window / window.max()).tolist())


def local_centers(lines: np.ndarray) -> np.ndarray:
    """Between each two neighbours, the phasor of their correlation, whose angle is the band's centre; or zero."""
    products = (lines[:, 1:] * lines[:, :-1].conj()).sum(0)
    return np.where(products != 0, np.exp(1j * np.angle(products)), 0)


def find_drift(lines: np.ndarray) -> float:
    """Cycles per pixel² by which the band's centre moves, as in TOPS data; zero unless that is plain.

    A drift turns the local centres into a tone. So do the sidelobes of a lone point, but taking that out does not
    narrow the spectrum.
    """
    centers = local_centers(lines)
    length = 64 * len(centers)
    tones = np.abs(np.fft.fft(centers, length)) / max(1, np.count_nonzero(centers))
    if tones.max() <= max(0.7, 1.03 * tones[0]):
        return 0.0
    drift = float(np.fft.fftfreq(length)[tones.argmax()])
    before, after = (_entropy(_mean_spectrum(lines, each)) for each in (0.0, drift))
    return drift if after < before - _LEAST_NARROWING else 0.0


def _entropy(power: np.ndarray) -> float:
    shares = power[power > 0] / power.sum()
    return float(-(shares * np.log(shares)).sum())


def _tukey(count: int) -> np.ndarray:
    """Flat but for its outer tenths, or more of a short line: enough to keep the band from leaking into the gap."""
    places, ramp = np.arange(count) + 0.5, np.clip(_SHORTEST_RAMP, count / 10, count / 2)
    return np.sin(np.pi / 2 * np.clip(np.minimum(places, count - places) / ramp, 0, 1)) ** 2


def _smooth(values: np.ndarray, reach: int) -> np.ndarray:
    return np.mean([np.roll(values, shift) for shift in range(-reach, reach + 1)], 0)
