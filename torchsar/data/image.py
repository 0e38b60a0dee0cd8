"""A formed complex image."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsar.core.tensors import as_metres
from torchsar.data.bands import Band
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
