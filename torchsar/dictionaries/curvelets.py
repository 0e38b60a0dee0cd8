"""The uniform discrete curvelet transform, through the `curvelets` package."""

import math
import warnings
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsar.core.errors import InputError, ModelWarning, require_count, require_extra
from torchsar.core.parameters import Scalar
from torchsar.dictionaries.base import Atoms, Shape
from torchsar.linalg.hermitian import Map
from torchsar.operators.autograd import apply_linear

_SCALES = 3
_EMPTY = 1e-3


class Curvelets(Atoms):
    """Curvelets over `levels` scales, for edges and curves. Needs the `curvelets` extra.

    The transform runs on the CPU, so on an accelerator each one is a trip to the host and back.
    The package is silently wrong unless both sizes are multiples of a power of two, so the atoms live on a slightly
    larger image, which is cropped.

    >>> Curvelets().on((13, 18)).output_shape
    (13, 18)
    """

    name = "curvelets"

    def __init__(self, levels: int | None = None, weight: Scalar = 1.0) -> None:
        super().__init__(weight)
        self.levels = require_count("levels", _SCALES if levels is None else levels, least=2)

    def norms(self, shape: Shape) -> Tensor:
        if 2**self.levels > min(shape):
            raise InputError(
                f"{self.levels} levels of curvelets are too many for a {shape[0]}×{shape[1]} image; "
                f"they need {2**self.levels} pixels on each side"
            )
        return torch.from_numpy(_frame(self.levels, shape).norms)

    def synthesize(self, coefficients: Tensor, shape: Shape) -> Tensor:
        return apply_linear(*self._maps(shape), values=coefficients)

    def analyze(self, images: Tensor) -> Tensor:
        synthesize, analyze = self._maps((images.shape[-2], images.shape[-1]))
        return apply_linear(analyze, synthesize, images)

    def _maps(self, shape: Shape) -> tuple[Map, Map]:
        frame = _frame(self.levels, shape)
        return partial(_each, frame.synthesize, 1), partial(_each, frame.analyze, 2)


def _each(transform: Any, ndim: int, batch: Tensor) -> Tensor:
    """The package takes one image at a time."""
    if not batch.is_cpu:
        doubt = f"curvelets do not stay on {batch.device.type}: each transform runs on the CPU, so device=cpu is faster"
        warnings.warn(doubt, ModelWarning, stacklevel=1)
    items = batch.flatten(0, -ndim - 1).numpy(force=True).astype(float)
    return torch.from_numpy(np.stack([transform(item) for item in items])).to(batch).unflatten(0, batch.shape[:-ndim])


class _Frame:
    """Real and imaginary parts of the complex coefficients are separate real atoms."""

    def __init__(self, levels: int, shape: Shape) -> None:
        require_extra("curvelets", "curvelets", "the curvelet dictionary")
        from curvelets.numpy import UDCT

        self.shape, self.padded = shape, tuple(math.ceil(n / 2**levels) * 2**levels for n in shape)
        self.transform = UDCT(shape=self.padded, num_scales=levels)
        norms = self._all_norms()
        self.kept = norms > _EMPTY * norms.max()
        self.norms = norms[self.kept]

    def synthesize(self, coefficients: np.ndarray) -> np.ndarray:
        full = np.zeros(len(self.kept))
        full[self.kept] = coefficients
        return self._backward(full.view(complex))[: self.shape[0], : self.shape[1]]

    def analyze(self, image: np.ndarray) -> np.ndarray:
        return self.transform.vect(self._forward(image)).astype(complex).view(float)[self.kept]

    def _forward(self, image: np.ndarray) -> Any:
        return self.transform.forward(
            np.pad(image, [(0, big - n) for big, n in zip(self.padded, self.shape, strict=True)])
        )

    def _backward(self, vector: np.ndarray) -> np.ndarray:
        return np.asarray(self.transform.backward(self.transform.struct(vector))).real

    def _all_norms(self) -> np.ndarray:
        """A band's atoms are circular shifts of its first, so their energies inside the image are one correlation."""
        inside = np.zeros(self.padded)
        inside[: self.shape[0], : self.shape[1]] = 1
        bands = [band for scale in self._forward(np.zeros(self.shape)) for axis in scale for band in axis]
        starts, energies = np.cumsum([0] + [band.size for band in bands]), []
        for band, start in zip(bands, starts, strict=False):
            first = np.zeros(starts[-1], complex)
            first[start] = 1
            atoms = np.stack([self._backward(first), self._backward(1j * first)])
            shifted = np.fft.ifft2(np.fft.fft2(inside) * np.fft.fft2(atoms**2).conj()).real
            down, across = (big // n for big, n in zip(self.padded, band.shape, strict=True))
            energies.append(shifted[:, ::down, ::across].reshape(2, -1).T.ravel())
        return np.sqrt(np.concatenate(energies).clip(0))


_frame = lru_cache(maxsize=4)(_Frame)
