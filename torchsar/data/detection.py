"""What is known of the speckle in an image that has no phase."""

import math
from typing import Literal, NamedTuple, get_args

import numpy as np
import torch

from torchsar.core.errors import InputError, unknown

Units = Literal["amplitude", "intensity", "db"]
UNITS: tuple[Units, ...] = get_args(Units)

_BLOCK, _SMALLEST_BLOCK = 16, 4  # pixels on each side
_PIXELS_PER_DEGREE = 8  # of a block's side, for the polynomial that is taken out of it
_MOST_LOST = 0.3
_CALM_SHARE = 0.3
_EDGE = 1.6  # times the calmer blocks' variance, which speckle alone seldom gives
_FAINTEST = 1e-4  # of a block's median
_LOOKS = np.geomspace(0.5, 1000, 400)
_FEWEST_LOOKS, _MOST_LOOKS = 0.55, 150.0
_UNLIKE = 2.0  # the looks of one channel over those of another
_MOST_NEGATIVE = 0.3  # of an intensity's pixels, where the noise was subtracted
_HIGHEST_DB = 200.0


class Detection(NamedTuple):
    """The speckle of a detected image, whose samples are amplitudes."""

    looks: float = 1.0
    """The equivalent number of looks."""
    along_x: tuple[float, float] = (0.0, 0.0)
    """The correlation of the speckle's logarithm with that one and two columns further."""
    along_y: tuple[float, float] = (0.0, 0.0)
    """And one and two rows."""
    units: Units = "intensity"
    """Those of the input."""


def require_units(values: np.ndarray, units: Units) -> None:
    """Raise if these values, with NaN for no data, cannot be in these units."""
    if units not in UNITS:
        raise unknown("parts", units, UNITS)
    values = values[np.isfinite(values)]
    if units == "db" and (values > _HIGHEST_DB).sum() > 0.01 * values.size:
        raise InputError(f"its values reach {values.max():g}, so they are not in dB; try amplitude or intensity")
    if units != "db" and (negative := (values < 0).sum()) > _MOST_NEGATIVE * values.size:
        raise InputError(f"{negative / values.size:.0%} of its values are negative, so they are no {units}; try db")


def amplitudes_of(values: np.ndarray, units: Units) -> np.ndarray:
    """As complex samples. An intensity below zero counts as zero."""
    values = values.astype(np.promote_types(values.dtype, np.float32))
    with np.errstate(over="ignore"):
        sizes = 10 ** (values / 20) if units == "db" else values.clip(0) ** (0.5 if units == "intensity" else 1)
    return sizes.astype(np.promote_types(values.dtype, np.complex64))


def in_units(amplitudes: np.ndarray, units: Units) -> np.ndarray:
    """The reverse of `amplitudes_of`."""
    with np.errstate(divide="ignore"):
        return (
            20 * np.log10(abs(amplitudes)) if units == "db" else abs(amplitudes) ** (2 if units == "intensity" else 1)
        )


def with_speckle(stated: Detection, amplitudes: np.ndarray, looks: float | None) -> tuple[Detection, list[str]]:
    """With the speckle of (..., places, rows, columns), but for `looks` if given; and what the user must check."""
    channels = amplitudes.astype(np.float64).reshape(-1, *amplitudes.shape[-3:]) ** 2
    found = sorted(filter(None, map(measure_speckle, channels)))
    if not found:
        doubt = f"it has too few pixels to measure its speckle, so input.looks={stated.looks:g} is assumed"
        return stated._replace(looks=looks or stated.looks), [] if looks else [doubt]
    measured, doubts = found[(len(found) - 1) // 2], []
    if not looks and found[-1].looks > _UNLIKE * found[0].looks:
        doubts.append(
            f"its channels have from {found[0].looks:g} to {found[-1].looks:g} looks, and all are taken to have "
            f"{measured.looks:g}; choose one at a time with input.channel"
        )
    if not looks and not _FEWEST_LOOKS < measured.looks < _MOST_LOOKS:
        doubts.append(
            f"read as {stated.units} it has {measured.looks:g} looks, which speckle seldom has; "
            "check input.parts, and that it was not filtered before"
        )
    return measured._replace(looks=looks or measured.looks, units=stated.units), doubts


def measure_speckle(intensity: np.ndarray) -> Detection | None:
    """From the calm parts of images (..., rows, columns) with NaN for no data; None if they have too few pixels."""
    rows, columns = intensity.shape[-2:]
    side = min(_BLOCK, rows, columns // 2)
    if side < _SMALLEST_BLOCK:
        return None
    trends = _trends(side)
    calm = _calm_blocks(np.where(intensity > 0, intensity, np.nan), side, trends)  # a zero is no speckle
    if not len(calm) and not len(calm := _calm_blocks(intensity, side, trends)):
        return None
    variances = calm.var((-2, -1)) + 1e-12
    seen = np.median(_lagged_products(calm) / variances, -1)

    # The trends took some of the speckle with them: of its variance, their share of its lowest frequencies.
    lost = min(trends.shape[1] / side**2 * np.prod(1 + 2 * seen.clip(0).sum(-1)), _MOST_LOST)
    of_trends = _lagged_products(side * trends.T.reshape(-1, side, side)).mean(-1)
    along_x, along_y = (seen * (1 - lost) + lost * of_trends).clip(0).round(3).tolist()
    # The variance of the log of speckle is the trigamma function of its looks.
    table = torch.polygamma(1, torch.from_numpy(_LOOKS)).numpy()
    looks = float(np.interp(-np.median(variances) / (1 - lost), -table, _LOOKS))
    return Detection(round(looks, 2), tuple(along_x), tuple(along_y))


def _calm_blocks(intensity: np.ndarray, side: int, trends: np.ndarray) -> np.ndarray:
    """The logs of those with no edge and no missing pixel, less their trends."""
    down, across = (count // side for count in intensity.shape[-2:])
    whole = intensity[..., : down * side, : across * side].astype(np.float64)
    blocks = whole.reshape(-1, down, side, across, side).swapaxes(2, 3).reshape(-1, down, across, side**2)
    medians = np.median(blocks, -1, keepdims=True)
    logs = np.log((blocks / np.where(medians > 0, medians, np.nan)).clip(_FAINTEST))
    logs -= logs @ trends @ trends.T
    variances = logs.var(-1) + 1e-12
    # A block counts if those beside it are calm. Chosen by its own variance, its speckle would seem too weak.
    padded = np.pad(variances, [(0, 0), (1, 1), (1, 1)], constant_values=np.nan)
    beside = np.fmax.reduce([padded[:, :-2, 1:-1], padded[:, 2:, 1:-1], padded[:, 1:-1, :-2], padded[:, 1:-1, 2:]])
    is_whole = np.isfinite(variances + beside)
    order = beside[is_whole].argsort()[: math.ceil(_CALM_SHARE * is_whole.sum())]
    calm, variances = logs[is_whole][order].reshape(-1, side, side), variances[is_whole][order]
    return calm[variances < _EDGE * np.quantile(variances, 0.2)] if len(calm) else calm


def _trends(side: int) -> np.ndarray:
    """Orthonormal polynomials on a block, one in each column. They hold relief, which would pass for speckle."""
    degree, (rows, columns) = side // _PIXELS_PER_DEGREE, np.indices((side, side)).reshape(2, -1) / side
    powers = [rows**down * columns**across for down in range(degree + 1) for across in range(degree + 1 - down)]
    return np.linalg.qr(np.stack(powers, 1))[0]


def _lagged_products(blocks: np.ndarray) -> np.ndarray:
    """Each block's mean product of pixels, shaped (along x and along y, one and two apart, blocks)."""
    both = blocks, blocks.swapaxes(-1, -2)
    return np.array([[(each[..., lag:] * each[..., :-lag]).mean((-2, -1)) for lag in (1, 2)] for each in both])
