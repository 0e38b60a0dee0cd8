"""Telling whether channels show the same ground in the same pixels."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsar.core import filters
from torchsar.linalg.batch import ratio

_SIGNIFICANT = 7.0  # standard deviations of the correlation over all shifts
_OVER_UNSHIFTED = 1.5
_LEAST_OVERLAP = 0.25  # of the known pixels, at a shift that is tried
_MOST_DETAIL = 1.5
"""Nepers, or a bright point in each channel passes for one that moved. Tuned on simulated fields, points and lines."""
_FEWEST_PIXELS = 48  # on a side
_STRUCTURED, _UNRELATED = 0.4, 0.2  # nepers of a wide mean, which speckle alone keeps under 0.2; and a correlation


def why_unregistered(intensities: Tensor, names: Sequence[str], cell: tuple[float, float], alike: bool) -> str | None:
    """The reason, if a channel is plainly shifted against the first. Channels that should look `alike` must, too."""
    if min(intensities.shape[-2:]) < _FEWEST_PIXELS:
        return None
    is_known = (intensities > 0).all(0)
    logs = torch.where(is_known, intensities.clamp(min=torch.finfo(intensities.dtype).tiny).log(), 0)
    logs = (logs - ratio(filters.pixel_mean(logs), filters.pixel_mean(is_known.to(logs)))) * is_known
    smooth = filters.gaussian_mean(logs, (4 * cell[0], 4 * cell[1]))
    spectra = torch.fft.rfft2((logs - smooth).clamp(-_MOST_DETAIL, _MOST_DETAIL) * is_known)
    overlaps = torch.fft.irfft2(torch.fft.rfft2(is_known.to(logs)).abs().square(), logs.shape[-2:])
    is_tried, spreads = overlaps > _LEAST_OVERLAP * overlaps[0, 0], smooth.square().mean((1, 2)).sqrt()
    weights = is_tried / overlaps.clamp(min=1).sqrt()  # so that chance is the same at every shift
    tried = is_tried.to(logs).sum()
    for index, name in enumerate(names[1:], 1):
        products = weights * torch.fft.irfft2(spectra[index] * spectra[0].conj(), logs.shape[-2:])
        by_chance = _SIGNIFICANT * ratio(products.square().sum(), tried).sqrt()
        peak = divmod(int(products.argmax()), products.shape[1])
        shift = [(at + count // 2) % count - count // 2 for at, count in zip(peak, products.shape, strict=True)]
        if products[peak] > max(by_chance, _OVER_UNSHIFTED * products[0, 0].abs()):
            return f"{name} lies {shift[0]:+} rows and {shift[1]:+} columns from {names[0]}"
        is_unrelated = (smooth[0] * smooth[index]).mean() < _UNRELATED * spreads[0] * spreads[index]
        shares_detail = products[0, 0] > by_chance
        if alike and min(spreads[0], spreads[index]) > _STRUCTURED and is_unrelated and not shares_detail:
            return f"{name} does not look like {names[0]}"
    return None
