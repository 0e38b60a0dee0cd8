"""Figures of merit for images. Positions are (row, column)."""

import math

import numpy as np
import torch
from torch import Tensor


def error_db(estimate: Tensor, truth: Tensor) -> float:
    """`‖estimate − truth‖² / ‖truth‖²` in dB.

    >>> round(error_db(torch.tensor([1.1]), torch.tensor([1.0])))
    -20
    """
    estimate, truth = _on_host(estimate), _on_host(truth)
    return float(20 * torch.log10((estimate - truth).norm() / truth.norm()))


def log_error_db(power: Tensor, truth: Tensor) -> float:
    """The RMS difference of two power maps in dB.

    >>> round(log_error_db(torch.tensor([10.0]), torch.tensor([1.0])))
    10
    """
    return float((10 * (_on_host(power) / _on_host(truth)).log10()).square().mean().sqrt())


def equivalent_looks(power: Tensor) -> float:
    """The squared mean of a flat region's power over its variance: 1 for speckle, and more the smoother it is.

    >>> equivalent_looks(torch.tensor([1.0, 3.0]))
    4.0
    """
    power = _on_host(power).double()
    return float(power.mean().square() / power.var(correction=0))


def peak_near(image: Tensor, position: tuple[int, int], radius: int = 5) -> tuple[int, int]:
    """The brightest pixel within `radius` pixels of `position` on each axis.

    >>> peak_near(torch.tensor([[0, 1, 0, 9]]), (0, 0), radius=1)
    (0, 1)
    """
    patch = _patch(image, position, radius).abs()
    row, column = divmod(int(patch.argmax()), patch.shape[1])
    return max(position[0] - radius, 0) + row, max(position[1] - radius, 0) + column


def sidelobe_energy_db(image: Tensor, peak: tuple[int, int], outer: int = 21, inner: int = 5) -> float:
    """The energy of an `outer`-pixel square around `peak`, less its central `inner` square, over the peak's power.

    >>> round(sidelobe_energy_db(torch.tensor([[0.1, 0, 1, 0, 0]]), (0, 2), outer=5, inner=3))
    -20
    """
    return float(10 * _sidelobes(image, peak, outer, inner).sum().log10())


def peak_sidelobe_db(image: Tensor, peak: tuple[int, int], outer: int = 21, inner: int = 5) -> float:
    """The strongest pixel of the same ring, over the peak.

    >>> round(peak_sidelobe_db(torch.tensor([[0.1, 0, 1, 0, 0.1]]), (0, 2), outer=5, inner=3))
    -20
    """
    return float(10 * _sidelobes(image, peak, outer, inner).max().log10())


def _sidelobes(image: Tensor, peak: tuple[int, int], outer: int, inner: int) -> Tensor:
    magnitudes = _on_host(image).abs().double()
    power = (magnitudes / magnitudes[peak]).square()
    _patch(power, peak, inner // 2).zero_()
    return _patch(power, peak, outer // 2)


def main_lobe_width(image: Tensor, peak: tuple[int, int]) -> tuple[float, float]:
    """The width in pixels, along x and y, at which the power through `peak` has halved, by linear interpolation.

    >>> main_lobe_width(torch.tensor([[0.0, 0, 0], [0, 1, 0], [0, 0, 0]]), (1, 1))
    (1.0, 1.0)
    """
    power = _on_host(image).abs().double().square()
    row, column = peak
    along_x, along_y = (
        _half_power_distance(line[index:]) + _half_power_distance(line[: index + 1].flip(0))
        for line, index in ((power[row], column), (power[:, column], row))
    )
    return along_x, along_y


def _on_host(values: Tensor) -> Tensor:
    """A figure goes there anyway, and the host has float64."""
    return values.detach().cpu() if isinstance(values, Tensor) else values


def _half_power_distance(power: Tensor) -> float:
    below = (power < power[0] / 2).nonzero()
    if len(below) == 0:
        return math.nan
    index = int(below[0])
    return index - float((power[0] / 2 - power[index]) / (power[index - 1] - power[index]))


def _patch(image: Tensor, center: tuple[int, int], radius: int) -> Tensor:
    return image[tuple(slice(max(middle - radius, 0), middle + radius + 1) for middle in center)]


def phase_error_left(found: Tensor, true: Tensor, present: Tensor | None = None) -> float:
    """The RMS difference in radians of two phases per pulse, without the constant and the ramp that no image shows.

    >>> round(phase_error_left(torch.arange(64) * 2.0, torch.zeros(64)), 1)
    0.0
    """
    difference = (_on_host(found) - _on_host(true)).numpy(force=True).astype(float)
    pulses = np.arange(len(difference)) if present is None else np.flatnonzero(present.numpy(force=True))
    phasors = np.zeros(32 * len(difference), complex)
    phasors[pulses] = np.exp(1j * difference[pulses])
    spectrum = np.fft.fft(phasors)
    peak = np.abs(spectrum).argmax()
    left = np.angle(phasors[pulses] * np.exp(-2j * np.pi * peak * pulses / len(phasors)) * spectrum[peak].conj())
    return float((left - np.polyval(np.polyfit(pulses, left, 1), pulses)).std())
