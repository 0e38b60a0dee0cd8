"""A radar whose gain is uneven across its band. Its points are wider than the model's, so a solver would split them."""

import math

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchsar.data import PhaseHistory
from torchsar.formats.image_file import Source
from torchsar.linalg import squared_magnitude
from torchsar.linalg.batch import largest, per_item, reciprocal

_PARTS = 8  # of the band, and as many again that overlap them
_FEWEST_GATES, _MOST_PULSES, _PULSE_GROUPS = 8, 48, 4
_UNEVEN, _DEEPEST = 6.0, 20.0  # dB
_AGREEMENT = 0.25  # of the unevenness
_LEAKAGE = 30.0  # dB; a range gate this far below the strongest may hold nothing but its sidelobes


def equalized(source: Source) -> tuple[Source, dict[str, Tensor]]:
    """Phase history over its radar's gain, and that as the extra `band_gains`; or the source as it is, and nothing."""
    # A CPHD's processor has seen to its band, and it is read in blocks.
    if not isinstance(source, PhaseHistory) or source.metadata.get("format") == "CPHD":
        return source, {}
    if (gains := _band_gains(source)) is None:
        return source, {}
    samples = source.samples / gains[..., None, :]
    return PhaseHistory(samples, source.geometry, source.mask, source.metadata), {"band_gains": gains}


def _band_gains(data: PhaseHistory) -> Tensor | None:
    """Per channel and frequency, with a mean of 1, so that a point keeps the matched filter's amplitude.

    A scatterer has a spectrum of its own too, and so has the noise of calibrated data. So it is the radar's only if it
    falls to both ends, if the strongest range and nearly all others share it, and if the pulses are even: a smooth
    plate would fade along them as well.
    """
    if (power := _gated_power(data)) is None:
        return None
    table = _decibels(power.mean(-3))
    levels = table.mean(-2)
    spectra = table - levels[..., None, :]
    shared = spectra.median(-1).values
    if not (is_uneven := shared.amax(-1) - shared[..., [0, -1]].amax(-1) > _UNEVEN).any():
        return None

    misfits = (spectra - shared[..., None]).square().mean(-2).sqrt()
    across_gates = torch.maximum(misfits.quantile(0.9, -1), misfits.gather(-1, levels.argmax(-1, True))[..., 0])
    groups = torch.stack([each.mean((-3, -2, -1)) for each in power.tensor_split(_PULSE_GROUPS, -3)], -1)
    is_shared = torch.maximum(across_gates, _span(_decibels(groups))) < _AGREEMENT * _span(shared)
    is_radars = is_uneven & is_shared & (levels.amax(-1) - levels.median(-1).values < _LEAKAGE)
    if not is_radars.any():
        return None
    shared = (shared - shared.amax(-1, keepdim=True)).clamp(min=-_DEEPEST) * is_radars[..., None]
    gains = 10 ** (_on_frequencies(shared, data.samples.shape[-1]) / 20)
    return gains / gains.mean(-1, keepdim=True)


def _gated_power(data: PhaseHistory) -> Tensor | None:
    """(..., pulses, parts of the band, range gates), from some pulses that lack no sample, if there are enough."""
    pulses, count = data.samples.shape[-2:]
    whole = torch.arange(pulses, device="cpu")
    if data.mask is not None:
        whole = whole[data.present.all(-1).reshape(-1, pulses).all(0).cpu()]
    if (gates := count // _PARTS) < _FEWEST_GATES or len(whole) < 2 * _PULSE_GROUPS:
        return None
    samples = data.samples[..., whole[:: math.ceil(len(whole) / _MOST_PULSES)], :]
    samples = samples * per_item(reciprocal(largest(samples.detach(), samples.ndim - 2)), samples)
    starts = torch.linspace(0, count - gates, 2 * _PARTS - 1, device=samples.device).round().long()
    parts = samples[..., starts[:, None] + torch.arange(gates, device=samples.device)]
    return squared_magnitude(torch.fft.fft(parts * torch.hann_window(gates + 2, False, device=samples.device)[1:-1]))


def _on_frequencies(values: Tensor, count: int) -> Tensor:
    """From the middles of the parts. Beyond the outermost, they stay as they are there."""
    gates = count // _PARTS
    inner = interpolate(values.reshape(-1, 1, values.shape[-1]), count - gates + 1, mode="linear", align_corners=True)
    places = (torch.arange(count, device=values.device) - gates // 2).clamp(0, count - gates)
    return inner[:, 0, places].reshape(*values.shape[:-1], count)


def _decibels(power: Tensor) -> Tensor:
    return 10 * (power + 1e-20).log10()


def _span(values: Tensor) -> Tensor:
    return values.amax(-1) - values.amin(-1)
