"""Range-compressed pulses as phase history."""

from collections.abc import Iterator

import numpy as np

from torchsar.core.errors import InputError

_EMPTY = 1e-4  # of the mean power, in the frequencies that padding adds


def phase_histories(profiles: np.ndarray, count: int | None) -> Iterator[np.ndarray]:
    """What (..., pulses, range bins) may be the inverse FFT of, with the usual convention first.

    The scene centre is in the middle bin or in the first, and the band starts at the first frequency or straddles it.
    Profiles that were padded have more bins than the `count` of frequencies; with None, their empty ones tell.
    """
    bins = profiles.shape[-1]
    if count is not None and count > bins:
        raise InputError(
            f"the range profiles have the shape {profiles.shape}, with fewer bins than {count} frequencies"
        )
    for center in (bins // 2, 0):
        spectrum = np.fft.fft(np.roll(profiles, -center, -1)).astype(profiles.dtype)
        power = (np.abs(spectrum / (np.abs(spectrum).max() or 1)) ** 2).reshape(-1, bins).mean(0)
        kept = count or _filled(power)
        starts = [0, bins - bins // 2] if kept == bins else [int(_sums(power, kept).argmax())]
        yield from (np.roll(spectrum, -start, -1)[..., :kept] for start in starts)


def _filled(power: np.ndarray) -> int:
    """The bins outside the longest run of empty ones."""
    filled = np.flatnonzero(power > _EMPTY * power.mean())
    return len(power) + 1 - int(np.diff(filled, append=filled[0] + len(power)).max()) if len(filled) else len(power)


def _sums(power: np.ndarray, length: int) -> np.ndarray:
    """Of each run of this length, around the circle."""
    return np.convolve(np.r_[power, power[: length - 1]], np.ones(length), "valid")
