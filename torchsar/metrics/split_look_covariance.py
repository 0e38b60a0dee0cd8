"""The split-look score of a covariance map."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsar.core import filters
from torchsar.core.errors import InputError
from torchsar.data import ComplexImage
from torchsar.linalg import matrix_maps
from torchsar.linalg.circulant import filtered
from torchsar.linalg.complex import cis
from torchsar.metrics.split_look import (
    BLURS,
    BORDER,
    GAIN_STEPS,
    KNEE,
    looks_of,
    loss_of_ratios,
    point_power,
    require_split,
)

_LOADINGS = (1e-5, 0.003, 0.01, 0.03, 0.1, 0.3)  # of the diagonal
_PHASE_ROUNDS = 3


def split_look_covariance_gain(image: ComplexImage, estimate: Callable[[ComplexImage], Tensor]) -> float:
    """As `split_look_gain`, for an `estimate` that returns covariances (channels, channels, rows, columns).

    The other half's vector `z` is scored by `(log det C + zᴴC⁻¹z) / channels`, and the rival is the best Gaussian blur
    of `z zᴴ`. Each map also gets its best diagonal loading, and each channel its best phase between the halves.

    >>> import torchsar as ts
    >>> speckle = torch.randn(2, 64, 64, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    >>> def truth(look):
    ...     return torch.eye(2)[..., None, None].expand(2, *look.samples.shape)
    >>> split_look_covariance_gain(ComplexImage(speckle, 1.0, ts.Band()), truth) > 0
    True
    """
    from scipy.ndimage import gaussian_filter  # slow to import

    require_split(image)
    if image.samples.ndim != 3 or len(image.samples) < 2:
        raise InputError("the score of a covariance needs two channels or more; for one, use split_look_gain")
    gains = []
    for axis in (-1, -2):
        given, held = looks_of(image, axis)
        covariance, products = estimate(given).detach().cpu(), matrix_maps.outer(given.samples.to(torch.complex128))
        if covariance.shape != products.shape or not covariance.isfinite().all():
            raise InputError(f"the estimate must be finite and of shape {tuple(products.shape)}")
        blurs = (torch.from_numpy(gaussian_filter(products.numpy(), sigma, axes=(-2, -1))) for sigma in BLURS)
        gains.append(min(_fair_loss(blur, held) for blur in blurs) - _fair_loss(covariance.to(torch.complex128), held))
    return 1e3 * sum(gains) / len(gains)


def expected_products(covariance: Tensor, look: ComplexImage) -> Tensor:
    """The mean of `z zᴴ` that a scene of this covariance has in `look`."""
    spread = point_power(look, covariance.shape[-2:])
    blurred = filtered(covariance.to(torch.complex128), torch.fft.fft2(spread.to(covariance.device)))
    return blurred.to(covariance) + 1e-3 * covariance


def gaussian_loss(covariance: Tensor, products: Tensor) -> Tensor:
    """Per pixel and channel, minus the log-likelihood in nats of vectors whose `z zᴴ` has the mean `products`."""
    inverse, log_determinant = _inverted(covariance)
    return loss_of_ratios(log_determinant, (inverse * products.conj()).real.sum((0, 1)) / len(covariance))


def _inverted(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Also the log of the determinant, per channel."""
    matrices = matrix_maps.per_pixel(covariance)
    inverse = torch.linalg.inv(matrices).permute(2, 3, 0, 1)
    return inverse, torch.linalg.slogdet(matrices).logabsdet / len(covariance)


def _fair_loss(covariance: Tensor, look: ComplexImage) -> float:
    inside = (..., slice(BORDER, -BORDER), slice(BORDER, -BORDER))
    products = matrix_maps.outer(look.samples.to(torch.complex128))[inside]
    floor = (1e-9 * filters.pixel_mean(covariance.real) + 1e-100) * matrix_maps.identity(covariance)
    maps = (each[inside] + floor for each in (covariance, expected_products(covariance, look)))
    return min(_best_loss(matrix_maps.loaded(each, share), products) for each in maps for share in _LOADINGS)


def _best_loss(covariance: Tensor, products: Tensor) -> float:
    """At the best overall gain and the best phase of each channel."""
    inverse, log_determinant = _inverted(covariance)
    terms = (inverse * products.conj()).flatten(2) / len(covariance)
    ratios, phasors = terms.sum((0, 1)).real, torch.ones_like(terms[0, :, 0])
    if (ratios < 0).any():  # the estimate is indefinite
        return torch.inf
    gain = ratios.median().clamp(min=1e-100)
    for _ in range(_PHASE_ROUNDS):
        total = terms @ (KNEE / (ratios / gain).clamp(min=KNEE)).to(terms)
        total.fill_diagonal_(0)
        for channel in [*range(len(total))] * len(total):
            phasors[channel] = cis((-total[channel] @ phasors).angle())
        ratios = (torch.outer(phasors.conj(), phasors).flatten() @ terms.flatten(0, 1)).real
        for _ in range(GAIN_STEPS // _PHASE_ROUNDS):
            gain = gain * (ratios / gain).clamp(max=KNEE).mean().clamp(min=1e-3)
    return float(loss_of_ratios(log_determinant.flatten() + gain.log(), ratios / gain).mean())
