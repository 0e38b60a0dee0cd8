"""A radar whose gain is uneven across its band. Its points are wider than the model's, so a solver would split them."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsar.data import PhaseHistory
from torchsar.data.source import Source
from torchsar.linalg import squared_magnitude
from torchsar.linalg.batch import largest, per_item, reciprocal

_PARTS = 8  # of the band, and as many again that overlap them
_FEWEST_GATES, _PULSE_GROUPS, _FIRST_LOOK = 8, 4, 32
_MOST_SAMPLES = 2**22
_UNEVEN, _DEEPEST = 6.0, 22.0  # dB; the ends of a deeper band are too steep to measure
_AGREEMENT = 0.25  # of the fall
_LEAKAGE = 30.0  # dB; a range gate this far below the strongest may hold nothing but its sidelobes


def equalized(source: Source) -> tuple[Source, Tensor | None]:
    """Phase history over its radar's gain, and that gain at each frequency; or the source as it is, and None.

    All channels share the gains, and so keep their ratios. Their mean is 1, so a point keeps its matched amplitude.
    """
    if not isinstance(source, PhaseHistory) or source.header.provenance.has_even_gain:
        return source, None
    pulses, count = source.samples.shape[-2:]
    whole = torch.arange(pulses, device="cpu")
    if source.mask is not None:
        whole = whole[source.present.all(-1).reshape(-1, pulses).all(0).cpu()]
    if count < _PARTS * _FEWEST_GATES or len(whole) < 2 * _PULSE_GROUPS:
        return source, None
    frequencies = source.geometry.frequencies.reshape(-1, count)
    order = frequencies[0].argsort()

    def gated(most: int) -> Tensor:
        return _gated(source.samples.reshape(-1, pulses, count)[:, whole[:: -(-len(whole) // most)]][..., order])

    if _fall(_spectra(gated(_FIRST_LOOK)).median(-1).values) < _UNEVEN or (frequencies != frequencies[0]).any():
        return source, None
    gates = gated(max(_FIRST_LOOK, _MOST_SAMPLES * pulses // source.samples.numel()))
    shape = _spectra(gates).median(-1).values
    decibels = _on_frequencies(shape, count)[order.argsort()]
    if _span(decibels) > _DEEPEST or not _is_the_radars(shape.detach(), gates.detach()):
        return source, None
    gains = 10 ** (decibels / 20)
    gains = gains / gains.mean()
    return replace(source, samples=source.samples / gains), gains


def _is_the_radars(shape: Tensor, gates: Tensor) -> bool:
    """A scatterer has a spectrum of its own too, and so has noise or interference.

    The radar's is that of nearly all ranges, and of each channel's brightest point. And a smooth plate would fade
    along the pulses as well.
    """
    power = squared_magnitude(gates)
    levels = _decibels(power.mean((0, 1))).mean(0)
    across_ranges = (_spectra(gates) - shape[:, None]).square().mean(0).sqrt().quantile(0.9)
    along_pulses = _span(_decibels(torch.stack([each.mean() for each in power.tensor_split(_PULSE_GROUPS, 1)])))
    peaks = squared_magnitude(torch.fft.fft(gates, 2 * gates.shape[1], 1)).amax((1, 3))
    of_points = (_fall(_decibels(peaks[peaks.any(1)])) - _fall(shape)).abs().max()
    misfit = torch.stack([across_ranges, along_pulses, of_points]).max()
    return bool(misfit < _AGREEMENT * _fall(shape) and levels.max() - levels.median() < _LEAKAGE)


def _gated(samples: Tensor) -> Tensor:
    """(channels, pulses, parts of the band, range gates). Each channel counts alike."""
    count, device = samples.shape[-1], samples.device
    width = count // _PARTS
    samples = samples * per_item(reciprocal(largest(samples.detach(), 1)), samples)
    starts = torch.linspace(0, count - width, 2 * _PARTS - 1, device=device).round().long()
    parts = samples[..., starts[:, None] + torch.arange(width, device=device)]
    return torch.fft.fft(parts * torch.hann_window(width + 2, False, device=device)[1:-1])


def _spectra(gates: Tensor) -> Tensor:
    """(parts, gates): in dB from each gate's mean."""
    table = _decibels(squared_magnitude(gates).mean((0, 1)))
    return table - table.mean(0)


def _on_frequencies(values: Tensor, count: int) -> Tensor:
    """Straight lines through the middles of the parts, and on to the ends of the band."""
    width = count // _PARTS
    places = (torch.arange(count, device=values.device).to(values) - (width - 1) / 2) / (count - width)
    places = places * (len(values) - 1)
    below = places.floor().long().clamp(0, len(values) - 2)
    return torch.lerp(values[below], values[below + 1], places - below)


def _decibels(power: Tensor) -> Tensor:
    return 10 * (power + 1e-20).log10()


def _fall(decibels: Tensor) -> Tensor:
    """To the higher end."""
    return decibels.amax(-1) - torch.maximum(decibels[..., 0], decibels[..., -1])


def _span(values: Tensor) -> Tensor:
    return values.max() - values.min()
