"""Range-compressed pulses as phase history."""

from collections.abc import Iterator

import numpy as np

from torchsar.core.errors import InputError
from torchsar.io.decoding.pixels import with_unit_peak

_ABOVE_FLOOR, _DEEPEST_FLOOR, _HIGHEST_FLOOR = 4.0, 1e-10, 0.03  # the last two are of the mean power
_CLIFF = 0.2  # of the band's median power, at its first and its last frequency


def phase_histories(profiles: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """What (..., pulses, range bins) may be the inverse FFT of, with the usual convention first.

    The scene centre is in the middle bin or in the first, and the band starts at the first frequency or straddles it.
    Profiles that were padded have more bins than the `count` of frequencies.
    """
    bins = profiles.shape[-1]
    if count > bins:
        raise InputError(
            f"the range profiles have the shape {profiles.shape}, with fewer bins than {count} frequencies"
        )
    power = _mean_spectrum(profiles)
    energies = np.convolve(np.r_[power, power[: count - 1]], np.ones(count), "valid")
    starts = [0, bins - bins // 2] if count == bins else [int(energies.argmax())]
    for center in (bins // 2, 0):
        spectrum = np.fft.fft(np.roll(profiles, -center, -1)).astype(profiles.dtype)
        yield from (np.roll(spectrum, -start, -1)[..., :count] for start in starts)


def frequency_count(profiles: np.ndarray) -> tuple[int, bool]:
    """How many they were made from, and whether that is clear. Padding ends the spectrum, or is its middle."""
    power = _mean_spectrum(profiles)
    bins, floor = len(power), max(power.min(), _DEEPEST_FLOOR * power.mean())
    filled = np.flatnonzero(power > _ABOVE_FLOOR * floor)
    if floor > _HIGHEST_FLOOR * power.mean() or not len(filled):
        return bins, True
    gaps = np.diff(filled, append=filled[0] + bins) - 1
    last, gap = int(filled[gaps.argmax()]), int(gaps.max())
    is_at_end, is_in_middle = 0 <= last + 1 + gap - bins <= gap / 8, abs(last + (gap + 1) / 2 - bins / 2) <= 1.5
    if gap < 2 or not (is_at_end or is_in_middle):
        return bins, True
    has_cliffs = power[[last, (last + gap + 1) % bins]].min() > _CLIFF * np.median(power[filled])
    return bins - gap, bool(has_cliffs and (is_at_end or gap >= bins / 4))


def _mean_spectrum(profiles: np.ndarray) -> np.ndarray:
    return (np.abs(np.fft.fft(with_unit_peak(profiles))) ** 2).reshape(-1, profiles.shape[-1]).mean(0, dtype=float)
