"""A formed complex image."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsar.core.errors import InputError, ModelWarning
from torchsar.core.parameters import require_number
from torchsar.core.tensors import as_metres
from torchsar.data.bands import Band
from torchsar.data.detection import Detection, Units, amplitudes_of, require_units, with_speckle
from torchsar.data.header import Header, describe
from torchsar.data.samples import as_mask, as_samples, require_finite, with_moved_samples
from torchsar.geometry.grid import Grid


@dataclass(frozen=True, init=False, eq=False)
class ComplexImage:
    """A formed image: `samples` (rows, columns), with a leading axis if there are several channels.

    `spacing` (metres) and `bands` are given along (x, y), that is along columns and then rows. `mask` is true for
    the pixels present; the others are stored as zero, and are NaN in a result. `header` and `metadata` are as for a
    `PhaseHistory`.

    >>> ComplexImage(torch.ones(4, 6) * 1j, spacing=0.2, bands=Band(0.8, window="taylor")).grid.shape
    (4, 6)
    """

    samples: Tensor
    spacing: tuple[float, float]
    bands: tuple[Band, Band]
    metadata: Mapping[str, Any]
    header: Header
    mask: Tensor | None = None

    def __init__(
        self,
        samples: Tensor | ArrayLike,
        spacing: float | Sequence[float],
        bands: Band | tuple[Band, Band],
        metadata: Mapping[str, Any] | None = None,
        mask: Tensor | ArrayLike | None = None,
        *,
        header: Header | None = None,
    ) -> None:
        samples = as_samples(samples)
        if mask is not None:
            mask = as_mask(mask, tuple(samples.shape))
            samples = torch.where(mask.to(samples.device), samples, 0)
        require_finite(samples, "mark missing pixels with 'mask'")
        object.__setattr__(self, "mask", mask)
        object.__setattr__(self, "samples", samples)
        object.__setattr__(self, "spacing", as_metres("spacing", spacing, positive=True))
        object.__setattr__(self, "bands", (bands, bands) if isinstance(bands, Band) else tuple(bands))
        object.__setattr__(self, "header", header or Header())
        object.__setattr__(self, "metadata", dict(metadata or describe(self.header, samples.shape)))

    @classmethod
    def detected(
        cls,
        values: Tensor | ArrayLike,
        parts: Units = "intensity",
        *,
        looks: float | None = None,
        spacing: float | Sequence[float] = 1.0,
    ) -> "ComplexImage":
        """An image with no phase, from real values in `amplitude`, `intensity` or `db`, with NaN for no data.

        Its samples are the amplitudes, on the CPU and without a gradient. `looks` are measured unless they are given.

        >>> ComplexImage.detected(torch.full((8, 8), 20.0), "db", looks=4).samples[0, 0]
        tensor(10.+0.j)
        """
        array = values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
        if array.dtype.kind not in "iuf" or array.ndim not in (2, 3):
            raise InputError(f"a detected image is real and has 2 or 3 axes, got {array.dtype} of shape {array.shape}")
        require_units(array, parts)
        amplitudes, looks = amplitudes_of(array, parts), None if looks is None else require_number("looks", looks)
        detection, doubts = with_speckle(Detection(units=parts), amplitudes.real[..., None, :, :], looks)
        for doubt in doubts:
            warnings.warn(doubt, ModelWarning, stacklevel=2)
        present = ~np.isnan(amplitudes)
        return cls(
            amplitudes, spacing, Band(), mask=None if present.all() else present, header=Header(detection=detection)
        )

    def to(self, *arguments: Any, **keywords: Any) -> "ComplexImage":
        """With the samples on another device or in another precision, as by `Tensor.to`."""
        return with_moved_samples(self, *arguments, **keywords)

    @property
    def grid(self) -> Grid:
        """The image's own pixels, with its middle at the origin."""
        return Grid(self.samples.shape[-2:], self.spacing)

    @property
    def resolution(self) -> tuple[float, float]:
        """Metres along x and y: the coarsest pixel spacing that holds the whole band."""
        return self.spacing[0] / self.bands[0].width, self.spacing[1] / self.bands[1].width
