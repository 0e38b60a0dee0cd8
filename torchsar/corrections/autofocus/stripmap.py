"""Whether raw echoes focus under their radar's keys, and the velocity at which they focus best."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.corrections.autofocus.chirps import LINES, contrast_of, sharpest_change, sharpest_curvature
from torchsar.corrections.autofocus.focus import Focus, Mode
from torchsar.corrections.autofocus.phase_errors import entropy
from torchsar.data.raw_echoes import EchoFile
from torchsar.geometry import Grid
from torchsar.geometry.stripmap import WIDEST_SINE, StripmapRadar, azimuth_rate, doppler_band
from torchsar.io.band_estimation.doppler import Survey, first_channel, focused, probe
from torchsar.linalg import squared_magnitude
from torchsar.linalg.complex import cis

_SPECKLE, _FEATURELESS = 2.0, 2.05  # contrasts
_CLEARLY_MORE, _CHANCE = 1.4, 0.15  # a factor on the contrast beyond speckle's, and a term
_ROUNDS, _REFOCUSINGS = 6, 3
_SIGNIFICANT = 7.0  # over the root of the number of pixels: three deviations of speckle's contrast
_MOST_AMBIGUITIES = 12
_FAR_OFF = 1.5  # a factor on the azimuth rate; the search for a velocity finds what is nearer


def focus_echoes(echoes: EchoFile, mode: Mode) -> tuple[EchoFile, Focus]:
    """With the velocity that gives a strip of the scene its highest contrast."""
    if mode not in (True, "phase"):
        raise InputError(f"autofocus={mode} does not apply to raw echoes; autofocus=true refines their velocity")
    survey, stated = Survey.of(echoes), echoes.radar
    part, grid = probe(echoes, survey)
    before = after = focused(part, grid)
    for _ in range(_REFOCUSINGS):
        factor, was, now = _velocity_factor(part, grid, after, _ROUNDS)
        if now < was * (1 + _SIGNIFICANT / math.sqrt(min(LINES, grid.shape[1]) * part.shape[-2])):
            break
        changed = replace(echoes, radar=replace(echoes.radar, velocity=factor * echoes.radar.velocity))
        probed = probe(changed, survey)
        if entropy(image := focused(*probed)) >= entropy(after):  # the blur is not that of a velocity
            break
        echoes, (part, grid), after = changed, probed, image
    doppler = doppler_band(stated) * torch.linspace(-0.5, 0.5, grid.shape[0], dtype=torch.float64, device="cpu")
    rates = [azimuth_rate(each, grid.center[0]) for each in (stated, echoes.radar)]
    phase_error = math.pi * doppler**2 * (1 / rates[1] - 1 / rates[0])
    powers = [squared_magnitude(each / each.norm() * after.norm()) for each in (before, after)]
    entropies = float(entropy(before)), float(entropy(after))
    return echoes, Focus(phase_error, powers[0], powers[1], grid, entropies, "y", velocity=echoes.radar.velocity)


def why_unfocused(echoes: EchoFile) -> str | None:
    """The key that seems to be wrong, if a strip of the scene is far sharper with another value, or is not sharp."""
    survey, radar = Survey.of(echoes), echoes.radar
    part, grid = probe(echoes, survey)
    image = focused(part, grid)
    own = contrast_of(image.T)
    rivals = {words: (own, contrast_of(focused(*probe(each, survey)).T)) for words, each in _mistakes(echoes, survey)}
    rivals |= _other_ambiguities(echoes, survey, own)
    factor, *contrasts = _velocity_factor(part, grid, image, 2)
    rivals[f"a velocity near {factor * radar.velocity:.4g}; set autofocus=true"] = contrasts[0], contrasts[1]
    rivals |= _other_azimuth_rate(part, grid, survey, contrasts[0])
    centre = 2 * grid.spacing[0] * math.sqrt(1 - radar.squint_sine**2) / radar.wavelength
    change, was, now = sharpest_change(image, centre, -(radar.sampling_rate**2) / radar.chirp_rate, 2)
    rivals[f"input.chirp_rate near {radar.chirp_rate / (1 + change):.3g}, or another sampling_rate"] = was, now
    gains = {words: now / was for words, (was, now) in rivals.items() if _is_clearly_sharper(now, was)}
    if gains:
        best = max(gains, key=lambda words: gains[words])
        return f"the echoes do not focus well: their contrast is {gains[best]:.1f} times as high with {best}"
    if own < _FEATURELESS:
        return (
            "the echoes focus to nothing but speckle; unless the scene is featureless, check the radar's keys, and "
            "that the pulses are the rows"
        )
    return None


def _is_clearly_sharper(contrast: float, than: float) -> bool:
    return contrast - _SPECKLE > _CLEARLY_MORE * max(than - _SPECKLE, 0) + _CHANCE


def _mistakes(echoes: EchoFile, survey: Survey) -> Iterator[tuple[str, EchoFile]]:
    """The echoes under the other sign of the chirp, of the phase, and of both."""
    radar, array = echoes.radar, echoes.array
    conjugated = replace(array, pixels=lambda *window: array.pixels(*window).conj())
    stated = radar.doppler_centroid or 0.0  # which may be that of the echoes as they are, or of their conjugate
    near = min((stated, -stated), key=lambda each: abs(survey.centroid(radar.prf, each) - each))
    mirrored = replace(radar, doppler_centroid=-survey.centroid(radar.prf, near))
    flipped = f"input.chirp_rate={-radar.chirp_rate:g}"
    yield flipped, replace(echoes, radar=replace(radar, chirp_rate=-radar.chirp_rate))
    yield "input.sign=-1", replace(echoes, array=conjugated, radar=mirrored)
    both = replace(mirrored, chirp_rate=-radar.chirp_rate)
    yield f"input.sign=-1 and {flipped}", replace(echoes, array=conjugated, radar=both)


def _other_ambiguities(echoes: EchoFile, survey: Survey, own: float) -> dict[str, tuple[float, float]]:
    """Centroids that are whole PRFs away, for as long as the contrast rises."""
    radar, found = echoes.radar, {}
    for sign in (1, -1):
        last = own
        for count in range(1, _MOST_AMBIGUITIES):
            centroid = (radar.doppler_centroid or 0.0) + sign * count * radar.prf
            if abs(centroid) * radar.wavelength >= WIDEST_SINE * radar.velocity:
                break
            other = replace(echoes, radar=replace(radar, doppler_centroid=centroid))
            if (contrast := contrast_of(focused(*probe(other, survey)).T)) <= last:
                break
            found[f"input.doppler_centroid={centroid:.5g}"], last = (own, contrast), contrast
    return found


def _other_azimuth_rate(echoes: EchoFile, grid: Grid, survey: Survey, own: float) -> dict[str, tuple[float, float]]:
    """The one that the echoes have, if it is far from their keys'. Their focused image may then hold nothing."""
    radar, lines = echoes.radar, _range_compressed(echoes, survey.brightest[1], grid.shape[1])
    curvature, was, now = sharpest_curvature(lines, survey.centroid(radar.prf, 0.0) / radar.prf)
    factor = _azimuth_curvature(radar, grid) / curvature
    if 1 / _FAR_OFF < factor < _FAR_OFF:
        return {}
    words = f"{factor:.3g} times the azimuth chirp rate; check velocity (m/s), near_range (m), prf and carrier (Hz)"
    return {words: (max(own, was), now)}


def _range_compressed(echoes: EchoFile, sample: int, count: int) -> Tensor:
    """(range, pulses) of the first channel, for at least `count` ranges around this sample, with no range walk."""
    radar, reach = echoes.radar, math.ceil((count + echoes.radar.pulse_length * echoes.radar.sampling_rate) / 2)
    part = echoes.cut(slice(0, echoes.shape[-2]), slice(max(0, sample - reach), sample + reach))
    spectrum = torch.fft.fft(first_channel(part))
    frequencies = torch.fft.fftfreq(spectrum.shape[1], 1 / radar.sampling_rate, dtype=torch.float64, device="cpu")
    times = (torch.arange(len(spectrum), dtype=torch.float64, device="cpu")[:, None] - len(spectrum) / 2) / radar.prf
    walk = -times * (radar.doppler_centroid or 0.0) / radar.carrier
    phases = math.pi * frequencies * (frequencies / radar.chirp_rate + 2 * walk)
    return torch.fft.ifft(spectrum * cis(phases).to(spectrum)).T


def _velocity_factor(echoes: EchoFile, grid: Grid, image: Tensor, rounds: int) -> tuple[float, float, float]:
    """The best one, and the contrast without and with it."""
    radar, curvature = echoes.radar, _azimuth_curvature(echoes.radar, grid)
    change, was, now = sharpest_change(image.T, (radar.doppler_centroid or 0.0) / radar.prf, curvature, rounds)
    return (1 + change) ** -0.5, was, now


def _azimuth_curvature(radar: StripmapRadar, grid: Grid) -> float:
    """That which the radar's keys imply, in the middle of the grid."""
    return radar.prf**2 / azimuth_rate(radar, grid.center[0])
