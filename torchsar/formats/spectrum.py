"""Estimating an image's band from its pixels, for files whose metadata do not tell it."""

import numpy as np

from torchsar.data import Band

_SHORTEST = 16  # pixels along an axis; fewer say nothing about the spectrum
_LEAST_CONTRAST = 8.0  # dB between the band and the gap; with less, the band fills the axis
_EDGE_SHARE = 0.25  # an edge is where the spectrum has risen this much of the way, in dB
_FINEST_BINS = 256
_WINDOW_KNOTS = 17


def estimate_bands(pixels: np.ndarray) -> tuple[Band, Band]:
    """The bands along x and y of an image (..., rows, columns)."""
    pixels = (pixels / (np.abs(pixels).max() or 1)).astype(np.complex64)
    along_x, along_y = (_estimate(lines.reshape(-1, lines.shape[-1])) for lines in (pixels, pixels.swapaxes(-1, -2)))
    return along_x, along_y


def _estimate(lines: np.ndarray) -> Band:
    count = lines.shape[1]
    # Each line counts alike, so that the clutter decides and not a few bright targets.
    energies = np.linalg.norm(lines, axis=1)
    lines = lines[energies > 0] / energies[energies > 0, None]
    if count < _SHORTEST or len(lines) == 0:
        return Band()
    drift = _drift(lines)
    lines = lines * (np.exp(-1j * np.pi * drift * (np.arange(count) - count // 2) ** 2) * _tukey(count)).astype(
        lines.dtype
    )
    power = _smooth((np.abs(np.fft.fft(lines)) ** 2).mean(0, dtype=float), count // _FINEST_BINS)
    frequencies = np.fft.fftfreq(count)

    # Put the gap at the two ends, so that the band lies in one piece between them.
    gap = _smooth(np.log(power + 1e-12 * power.max()), count // 40).argmin()
    frequencies, power = frequencies[gap] + np.arange(count) / count - 1, np.roll(power, -gap)
    levels = 10 * np.log10(power / power.max() + 1e-6)
    floor = np.median(np.sort(levels)[: max(2, count // 25)])
    if np.median(levels[levels >= levels.mean() - 1e-6]) - floor < _LEAST_CONTRAST:
        low, high = frequencies[0] - 0.5 / count, frequencies[-1] + 0.5 / count
        if floor > -_LEAST_CONTRAST / 2:
            return Band(drift=drift)
    else:
        inside = np.flatnonzero(levels > max(floor * (1 - _EDGE_SHARE), -30))
        # Leakage widens a cliff at its foot, so move in to where it has half its height in amplitude.
        first, last = (
            part[np.argmax(levels[part] > levels[part].max() - 6)]
            for part in (inside[: 2 + count // 32], inside[::-1][: 2 + count // 32])
        )
        low, high = frequencies[first] - 0.5 / count, frequencies[last] + 0.5 / count

    knots, reach = np.linspace(low, high, _WINDOW_KNOTS), max((high - low) / _WINDOW_KNOTS, 1 / count)
    weights = np.clip(1 - np.abs(knots[:, None] - frequencies) / reach, 0, None) * (
        (frequencies > low) & (frequencies < high)
    )
    window = np.sqrt(weights @ power / weights.sum(1))
    center = ((low + high) / 2 + 0.5) % 1 - 0.5
    return Band(min(1.0, float(high - low)), float(center), tuple((window / window.max()).tolist()), drift)


def _drift(lines: np.ndarray) -> float:
    """Cycles per pixel² by which the band's centre moves, as in TOPS data; zero unless that is plain.

    The phase of neighbours' correlation is the local centre, so a drift turns it into a tone.
    """
    centres = np.exp(1j * np.angle((lines[:, 1:] * lines[:, :-1].conj()).sum(0)))
    length = 64 * len(centres)
    tones = np.abs(np.fft.fft(centres, length)) / len(centres)
    return float(np.fft.fftfreq(length)[tones.argmax()]) if tones.max() > max(0.7, 1.03 * tones[0]) else 0.0


def _tukey(count: int) -> np.ndarray:
    """Flat but for its outer tenths: enough to keep the band from leaking into the gap."""
    places = (np.arange(count) + 0.5) / count
    return np.sin(np.pi / 2 * np.clip(10 * np.minimum(places, 1 - places), 0, 1)) ** 2


def _smooth(values: np.ndarray, reach: int) -> np.ndarray:
    return np.mean([np.roll(values, shift) for shift in range(-reach, reach + 1)], 0)
