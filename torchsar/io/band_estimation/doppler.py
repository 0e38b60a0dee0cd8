"""The Doppler centroid and the beam's bandwidth, from raw echoes."""

import cmath
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.filters import blur
from torchsar.data.header import noted, warned
from torchsar.data.raw_echoes import EchoFile
from torchsar.geometry import Grid
from torchsar.linalg import squared_magnitude
from torchsar.operators.stripmap import StripmapBlock

_RUNS, _RUN_SAMPLES = 16, 2**20
_PROBED_PULSES, _PROBED_COLUMNS = 4096, 256
_CLEAR_CORRELATION, _FAR_OFF = 0.1, 0.25  # between neighbouring pulses; and of the PRF
_POINT_ROWS, _BINS = 24.0, 256
_EDGE, _SHOULDER = 0.25, 0.6  # of the spectrum's height over its floor; a chirp's is a quarter at its band's edge
_SHARP_EDGES = 0.8  # the width at the shoulder over that at the edge; a sinc⁴ pattern has 0.62
_TAPERED_REACH = 3.0  # times the edge, where such a pattern is 25 dB down once the weights have cubed it


class Survey(NamedTuple):
    """Of the first channel, in runs of pulses throughout a record."""

    mean: complex
    rms: float
    correlation: complex
    """Of each pulse with the one before; zero if no two are neighbours."""
    brightest: tuple[int, int]
    """The pulse and the sample around which the echoes are strongest."""
    has_gaps: bool
    longest_gap: int
    """Of missing pulses."""
    zero_runs: int
    """The most stretches of all-zero pulses in a run."""

    @classmethod
    def of(cls, echoes: EchoFile) -> "Survey":
        pulses, count = echoes.shape[-2:]
        length = min(pulses, max(16, _RUN_SAMPLES // count))
        starts = np.linspace(0, pulses - length, min(_RUNS, -(-pulses // length))).round().astype(int).tolist()
        sums, by_sample, by_run = np.zeros(4, complex), np.zeros(count), []
        gaps, zero_runs = [0], 0
        for start in starts:
            window = echoes.array.pixels(slice(start, start + length), slice(0, count))
            run = np.asarray(window.numpy(force=True) if isinstance(window, Tensor) else window, complex)
            run = run.reshape(-1, length, count)[0]
            present, run = ~np.isnan(run), np.where(np.isnan(run), 0, run)
            gaps += _stretches(~present.any(1))
            zero_runs = max(zero_runs, len(_stretches(present.any(1) & ~run.any(1))))
            sums += present.sum(), run.sum(), (present[1:] & present[:-1]).sum(), np.vdot(run[:-1], run[1:])
            power = run.real**2 + run.imag**2
            by_sample += power.sum(0)
            by_run.append((power.sum(), start + round(np.arange(length) @ power.sum(1) / (power.sum() or 1))))
        known, total, pairs, product = sums
        if not by_sample.any():
            raise InputError("the echoes are all zero or missing")
        mean_power, chirp = by_sample.sum() / known.real, echoes.radar.pulse_length * echoes.radar.sampling_rate
        sample = np.convolve(by_sample, np.ones(min(count, math.ceil(chirp))), "same").argmax()
        correlation = complex(product / max(pairs.real, 1) / mean_power)
        has_gaps = bool(known.real < 0.99 * len(starts) * length * count)
        mean, brightest = complex(total / known), (max(by_run)[1], int(sample))
        return cls(mean, math.sqrt(mean_power), correlation, brightest, has_gaps, max(gaps), zero_runs)

    def centroid(self, prf: float, near: float) -> float:
        """The Doppler centroid within half a PRF of `near`."""
        return near + (cmath.phase(self.correlation) / (2 * math.pi) * prf - near + prf / 2) % prf - prf / 2


def _stretches(flags: np.ndarray) -> list[int]:
    """The length of each that is true."""
    return np.diff(np.flatnonzero(np.diff(np.r_[False, flags, False])))[::2].tolist()


def with_doppler(echoes: EchoFile) -> EchoFile:
    """With estimates of what its radar leaves open, and a warning if a given centroid is far from the echoes' own."""
    radar, header, survey = echoes.radar, echoes.header, Survey.of(echoes)
    found = survey.centroid(radar.prf, radar.doppler_centroid or 0.0)
    if radar.doppler_centroid is None:
        radar, advice = replace(radar, doppler_centroid=found), "set input.doppler_centroid"
        if survey.correlation:
            header = noted(
                header, f"the Doppler centroid is estimated as {found:.4g} Hz; if it is beyond ±PRF/2, {advice}"
            )
        else:
            header = warned(header, f"no two pulses are neighbours, so the Doppler centroid is taken as zero; {advice}")
    elif abs(survey.correlation) > _CLEAR_CORRELATION and abs(found - radar.doppler_centroid) > _FAR_OFF * radar.prf:
        doubt = f"input.doppler_centroid is {radar.doppler_centroid:g} Hz, but the echoes' spectrum lies at {found:.5g}"
        header = warned(header, doubt)
    if radar.doppler_bandwidth is None:
        image = focused(*probe(replace(echoes, radar=radar), survey))
        radar = replace(
            radar, doppler_bandwidth=radar.prf * _band_width(image, (radar.doppler_centroid or 0) / radar.prf)
        )
        header = noted(header, f"input.doppler_bandwidth is estimated as {radar.doppler_bandwidth:.4g} Hz")
    return replace(echoes, radar=radar, header=header)


def probe(echoes: EchoFile, survey: Survey) -> tuple[EchoFile, Grid]:
    """Some of the pulses, and a strip of their scene, where the echoes are strongest."""
    (pulses, count), (pulse, sample) = echoes.shape[-2:], survey.brightest
    first, columns = max(0, min(pulse - _PROBED_PULSES // 2, pulses - _PROBED_PULSES)), min(count, _PROBED_COLUMNS)
    left = max(0, min(sample - columns // 2, count - columns))
    part = echoes.cut(slice(first, first + _PROBED_PULSES), slice(0, count))
    strip = part.cut(slice(0, part.shape[-2]), slice(left, left + columns))
    return part, strip.radar.grid(*strip.shape[-2:])


def first_channel(echoes: EchoFile) -> Tensor:
    """Its samples in complex64, on the CPU and with a peak of 1."""
    samples = echoes.load().samples.detach()
    samples = samples.reshape(-1, *samples.shape[-2:])[0].cpu()
    return (samples / samples.abs().max().clamp(min=1e-37)).to(torch.complex64)


@torch.no_grad()
def focused(echoes: EchoFile, grid: Grid) -> Tensor:
    """The matched filter's image of the first channel, on the CPU and with a peak of 1."""
    part = echoes.seeing(grid)
    samples = first_channel(part)
    image = StripmapBlock(part.radar, samples.shape, grid).adjoint(samples)
    return image / image.abs().max().clamp(min=1e-37)


def _band_width(image: Tensor, centre: float) -> float:
    """In cycles per pulse. Bright points count most, since the aliases of missing pulses fill all of the spectrum."""
    rows = len(image)
    weights = blur(squared_magnitude(image), (min(_POINT_ROWS, rows / 8), 0.5))
    power = squared_magnitude(torch.fft.fft(image * weights / weights.max().clamp(min=1e-37), dim=0)).sum(1).numpy()
    bins = min(_BINS, rows)
    index = ((np.fft.fftfreq(rows) - centre + 0.5) % 1 * bins).astype(int).clip(0, bins - 1)
    spectrum = np.bincount(index, power, bins) / np.bincount(index, minlength=bins).clip(1)
    floor, top = np.quantile(spectrum, 0.02), np.median(spectrum[spectrum >= spectrum.mean()])
    if not floor < top / 2:
        return 1.0
    widths = 2 * np.abs((np.arange(bins) + 0.5) / bins - 0.5) + 1 / bins
    edge, shoulder = (widths[spectrum > floor + level * (top - floor)].max() for level in (_EDGE, _SHOULDER))
    return min(1.0, float(edge if shoulder > _SHARP_EDGES * edge else _TAPERED_REACH * edge))
