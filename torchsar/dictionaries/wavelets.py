"""Orthogonal wavelets, through ptwt."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import pywt
import torch
from torch import Tensor

from torchsar.core.errors import InputError, require_count
from torchsar.core.parameters import Scalar
from torchsar.core.tracking import outside_transforms
from torchsar.dictionaries.base import Atoms, Shape

WAVELET = "haar"
_LEVELS = 4
_SLIVER = 1e-3  # an atom with less of its norm inside the image is left out: rescaling it would amplify rounding


class Wavelets(Atoms):
    """An orthogonal wavelet of PyWavelets, such as `haar`, `db2` or `sym4`, over `levels` scales (by default up to 4).

    Atoms that cross the border are cut off there and rescaled.

    >>> Wavelets("haar", levels=1).on((2, 2))(torch.tensor([2.0, 0, 0, 0]))
    tensor([[1.0000, 1.0000],
            [1.0000, 1.0000]])
    """

    name = "wavelets"

    def __init__(self, wavelet: str = WAVELET, levels: int | None = None, weight: Scalar = 1.0) -> None:
        super().__init__(weight)
        if wavelet not in pywt.wavelist(kind="discrete"):
            raise InputError(f"unknown wavelet {wavelet!r}; choose haar, db1 to db38, sym2 to sym20 or coif1 to coif17")
        if not pywt.Wavelet(wavelet).orthogonal:
            raise InputError(f"wavelet {wavelet!r} is not orthogonal; choose haar, or one of db, sym and coif")
        self.wavelet, self.levels = wavelet, None if levels is None else require_count("levels", levels)

    def norms(self, shape: Shape) -> Tensor:
        _, norms, kept = self._layout(shape)
        return torch.from_numpy(norms[kept])

    def synthesize(self, coefficients: Tensor, shape: Shape) -> Tensor:
        import ptwt  # slow to import

        shapes, norms, kept = self._layout(shape)
        if len(kept) < len(norms):
            index = _kept(self.wavelet, len(shapes) // 3, shape, coefficients.device)
            coefficients = coefficients.new_zeros(len(coefficients), len(norms)).index_copy(1, index, coefficients)
        pieces = coefficients.split([math.prod(each) for each in shapes], -1)
        coarse, *details = (piece.unflatten(-1, each) for piece, each in zip(pieces, shapes, strict=True))
        levels = [ptwt.WaveletDetailTuple2d(*details[first : first + 3]) for first in range(0, len(details), 3)]
        with torch.device(coefficients.device):
            return ptwt.waverec2((coarse, *levels), _filters(self.wavelet, coefficients.dtype, coefficients.device))[
                ..., : shape[0], : shape[1]
            ]

    def analyze(self, images: Tensor) -> Tensor:
        import ptwt

        shape = (images.shape[-2], images.shape[-1])
        filters = _filters(self.wavelet, images.dtype, images.device)
        shapes, norms, kept = self._layout(shape)
        # Only with zeros beyond the border is this the adjoint of the synthesis.
        with torch.device(images.device):
            coarse, *levels = ptwt.wavedec2(images, filters, mode="zero", level=len(shapes) // 3)
        flat = torch.cat([band.flatten(-2) for band in (coarse, *(band for level in levels for band in level))], -1)
        return flat if len(kept) == len(norms) else flat[:, _kept(self.wavelet, len(levels), shape, images.device)]

    def _layout(self, shape: Shape) -> tuple[list[Shape], np.ndarray, np.ndarray]:
        most = max(1, pywt.dwt_max_level(min(shape), self.wavelet))
        if self.levels is not None and self.levels > most:
            raise InputError(
                f"{self.levels} levels of {self.wavelet!r} are too many for a {shape[0]}×{shape[1]} image; "
                f"use at most {most}"
            )
        return _layout(self.wavelet, self.levels or min(_LEVELS, most), shape)


@lru_cache(maxsize=8)
def _layout(wavelet: str, levels: int, shape: Shape) -> tuple[list[Shape], np.ndarray, np.ndarray]:
    """The shape of each band, coarsest first; the norm of every atom inside the image; and which atoms are kept."""
    down, across = (_axis_norms(wavelet, levels, count) for count in shape)
    bands = [np.outer(down[-1][0], across[-1][0])]
    for (low, high), (low_across, high_across) in zip(reversed(down), reversed(across), strict=True):
        bands += [np.outer(high, low_across), np.outer(low, high_across), np.outer(high, high_across)]
    norms = np.concatenate([band.ravel() for band in bands])
    return [(band.shape[0], band.shape[1]) for band in bands], norms, np.flatnonzero(norms > _SLIVER)


@lru_cache(maxsize=8)
def _kept(wavelet: str, levels: int, shape: Shape, device: torch.device) -> Tensor:
    with outside_transforms(), torch.inference_mode(False):
        return torch.from_numpy(_layout(wavelet, levels, shape)[2]).to(device)


@lru_cache(maxsize=8)
def _filters(wavelet: str, dtype: torch.dtype, device: torch.device) -> Any:
    """Given a name, ptwt would copy the filters to the device at every call."""
    import ptwt

    with outside_transforms(), torch.inference_mode(False):
        bank = [torch.tensor(each, dtype=dtype, device=device) for each in pywt.Wavelet(wavelet).filter_bank]
    return ptwt.WaveletTensorTuple(*bank)


def _axis_norms(wavelet: str, levels: int, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The norms of the one-dimensional scaling functions and wavelets at each level, finest first."""
    atoms, norms = np.eye(count), []
    for _ in range(levels):
        atoms, details = pywt.dwt(atoms, wavelet, mode="zero")
        norms.append((np.linalg.norm(atoms, axis=0), np.linalg.norm(details, axis=0)))
    return norms
