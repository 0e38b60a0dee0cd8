"""Made-up pixels where an image has none, so that its edge neither rings nor darkens what lies beside it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsar.core import filters
from torchsar.core.tensors import centered_range
from torchsar.core.tracking import outside_transforms
from torchsar.linalg import squared_magnitude
from torchsar.linalg.batch import ratio
from torchsar.linalg.circulant import filtered
from torchsar.solvers import speckle

_REACHES = (96, 24, 6)  # pixels
_JOINING_STEPS, _WEAK_GAIN = 10, 1e-3  # tuned on speckle under a Hamming window, for no bias beside the joint
_TRUSTED_SHARE = 0.05  # of a neighbourhood, that must be present for its level to count


def filled(pixels: Tensor, present: Tensor, response: Tensor) -> Tensor:
    """Where `present` is false, speckle with the spectrum `response`, as bright as the nearest clutter."""
    power = squared_magnitude(pixels.detach())
    known = (present & (power > 0)).to(power)
    logs = torch.where(known > 0, power, 1).log()
    level = ratio(filters.pixel_mean(logs), filters.pixel_mean(known))
    for reach in _REACHES:
        share = filters.wide_mean(known, reach)
        level = (filters.wide_mean(logs, reach) + _TRUSTED_SHARE * level) / (share + _TRUSTED_SHARE)
    generator = torch.Generator().manual_seed(0)
    with outside_transforms():
        noise = torch.randn(pixels.shape[-2:], dtype=pixels.dtype, generator=generator, device="cpu").to(pixels.device)
    noise = filtered(noise, response / response.square().mean().sqrt())
    amplitude = ((level + speckle.LOG_BIAS) / 2).exp() * known.amax((-2, -1), keepdim=True)
    joined, gains = torch.where(present, pixels, amplitude * noise), response.square()
    # The joint has energy beyond the band, which a solver would turn into a bright rim.
    passband = gains / (gains + _WEAK_GAIN * gains.max())
    for _ in range(_JOINING_STEPS):
        joined = torch.where(present, pixels, filtered(joined, passband))
    return joined


def mirrored(pixels: Tensor, present: Tensor) -> Tensor:
    """Where `present` is false, the image mirrored in the nearest pixel that it has. That suits any kind of speckle."""
    from scipy.ndimage import distance_transform_edt  # slow to import

    shape, sources = pixels.shape[-2:], []
    for known in present.numpy(force=True).reshape(-1, *shape):
        own = np.indices(shape)
        nearest = distance_transform_edt(~known, return_distances=False, return_indices=True) if known.any() else own
        beyond = np.ravel_multi_index(tuple(2 * nearest - own), shape, mode="clip")
        sources.append(np.where(known.flat[beyond], beyond, np.ravel_multi_index(tuple(nearest), shape)))
    places = torch.from_numpy(np.stack(sources)).to(pixels.device).view(*pixels.shape[:-2], -1)
    return pixels.flatten(-2).gather(-1, places).view(pixels.shape)


def on_grid(mask: Tensor, shape: Sequence[int]) -> Tensor:
    """A mask on a finer grid with the same extent and the same middle pixel."""
    for axis, fine in zip((-2, -1), shape, strict=True):
        count = mask.shape[axis]
        nearest = (centered_range(fine) * count / fine + 0.5).floor().long() + count // 2
        mask = mask.index_select(axis, nearest.clamp(0, count - 1).to(mask.device))
    return mask
