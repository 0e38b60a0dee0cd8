"""A wide mean of an interferogram that follows its fringes."""

import torch
from torch import Tensor
from torch.nn.functional import fold, pad

from torchsar.core.filters import gaussian_mean
from torchsar.linalg import squared_magnitude

_PATCH, _HOP = 32, 8  # pixels
_SIGNIFICANT = 7.0  # times the speckle's power in a bin; chance reaches that in about one patch of ten
_LOST_SHARE, _CHANCE = 0.3, 0.004  # squared coherences; the second is what a bin holds that passed by chance


def fringe_mean(products: Tensor, sigmas: tuple[float, float], cell_pixels: Tensor) -> Tensor:
    """The Gaussian mean of complex maps, plus whatever stands out from speckle in their windowed Fourier transform.

    Speckle that is correlated over `cell_pixels` has up to that many times its mean power in a bin.
    """
    smooth = gaussian_mean(products, sigmas)
    fringes = torch.stack([_significant(each, _SIGNIFICANT * cell_pixels) for each in products - smooth])
    # Where the plain mean holds most of the signal, the rest is detail, and partly this pixel's own speckle.
    lost, kept = gaussian_mean(squared_magnitude(torch.stack([fringes, smooth])), sigmas)
    dominance = (lost / (_LOST_SHARE * kept + _CHANCE)) ** 2
    return smooth + fringes * (dominance / (1 + dominance))


def _significant(values: Tensor, threshold: Tensor) -> Tensor:
    (rows, columns), margin = values.shape, _PATCH - _HOP
    padded = pad(values, (margin, margin + -columns % _HOP, margin, margin + -rows % _HOP))
    taper = torch.sin(torch.pi * (torch.arange(_PATCH, dtype=threshold.dtype, device=values.device) + 0.5) / _PATCH)
    window = torch.outer(taper, taper)
    spectra = torch.fft.fft2(padded.unfold(0, _PATCH, _HOP).unfold(1, _PATCH, _HOP) * window)
    power = squared_magnitude(spectra)
    excess = (power / (threshold * power.mean((-2, -1), keepdim=True) + 1e-9)) ** 6
    patches = torch.fft.ifft2(spectra * (excess / (1 + excess))) * (window / (_PATCH / _HOP / 2) ** 2)
    parts = torch.view_as_real(patches).flatten(2, 3).flatten(0, 1).permute(2, 1, 0)
    summed = fold(parts, padded.shape, _PATCH, stride=_HOP)[:, 0, margin : margin + rows, margin : margin + columns]
    return torch.complex(*summed)
