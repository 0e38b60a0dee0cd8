"""Phase gradient autofocus (Wahl, Eichel, Ghiglia and Jakowatz, 1994): the baseline."""

import math

import torch
from torch import Tensor

from torchsar.corrections.autofocus.phase_errors import Blurred, centred, interpolated
from torchsar.linalg import squared_magnitude
from torchsar.linalg.complex import cis, wrap

_ROUNDS = 14
_NARROWING, _NARROWEST = 0.55, 24  # resolution cells; of the schedules tried on Gotcha, the best


@torch.no_grad()
def phase_gradient(blurred: Blurred, cycles: Tensor) -> Tensor:
    """The error of each pulse, for an image whose rows run across the aperture.

    The spectrum of that image is the resampled raster, in which each pulse lies at `cycles` per pixel. Each round
    corrects the pulses and forms the image again, so the resampling does not stay in the estimate.
    """
    error, band = torch.zeros_like(blurred.places), float(cycles.max() - cycles.min())
    middle = float(cycles.max() + cycles.min()) / 2
    for round_ in range(_ROUNDS):
        lines = blurred.image(error).flatten(0, -2).cpu()
        count = lines.shape[-1]
        lags, bins = (torch.fft.fftfreq(count, each, dtype=torch.float64, device="cpu") for each in (1 / count, 1.0))
        lines = lines * cis(wrap(-2 * math.pi * middle * torch.arange(count).to(lags))).to(lines)
        brightest = squared_magnitude(lines).argmax(-1, keepdim=True)
        lines = lines.gather(-1, (brightest + torch.arange(count, device="cpu")) % count)
        width = max(count * _NARROWING**round_, _NARROWEST / band)
        raster = torch.fft.fftshift(torch.fft.fft(lines * (lags.abs() <= width / 2)), -1)
        steps = torch.linalg.vecdot(raster[:, :-1], raster[:, 1:], dim=0).angle().double()  # maximum likelihood
        phases = torch.cat([steps.new_zeros(1), steps.cumsum(0)])
        error = error + _without_ramp(blurred, interpolated(phases, torch.fft.fftshift(bins), cycles - middle))
    return centred(blurred, error)[0]


def _without_ramp(blurred: Blurred, phases: Tensor) -> Tensor:
    places = blurred.places - blurred.places.mean()
    return phases - phases.mean() - places * (places @ phases) / (places @ places)
