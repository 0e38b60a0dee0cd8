"""Raw stripmap echoes, in memory or on disk."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.memory import require_memory
from torchsar.core.tensors import as_tensor
from torchsar.data.header import Header, describe
from torchsar.data.image_file import ImageFile
from torchsar.data.samples import as_mask, as_samples, require_finite, with_moved_samples
from torchsar.geometry.grid import Grid
from torchsar.geometry.ranges import SPEED_OF_LIGHT
from torchsar.geometry.stripmap import StripmapRadar, doppler_band, from_sample, lit_pulses, lit_samples

_SPARE = 8  # pulses or samples beyond the ends of an echo


@dataclass(frozen=True, init=False, eq=False)
class RawEchoes:
    """Stripmap measurements: `samples` (pulses, range samples), with a leading axis if there are several channels.

    `mask` is true for the samples present, and may be (pulses, 1). It, `header` and `metadata` are as for a
    `PhaseHistory`.

    >>> radar = StripmapRadar(carrier=1e10, chirp_rate=1e13, pulse_length=4e-6, sampling_rate=5e7, prf=200,
    ...                       velocity=100, near_range=5e3)
    >>> RawEchoes([[1j, 2j], [3j, 4j]], radar, mask=[[True], [False]]).samples.tolist()
    [[1j, 2j], [0j, 0j]]
    """

    samples: Tensor
    radar: StripmapRadar
    mask: Tensor | None
    metadata: Mapping[str, Any]
    header: Header

    def __init__(
        self,
        samples: Tensor | ArrayLike,
        radar: StripmapRadar,
        mask: Tensor | ArrayLike | None = None,
        metadata: Mapping[str, Any] | None = None,
        *,
        header: Header | None = None,
    ) -> None:
        if not isinstance(radar, StripmapRadar):
            raise InputError(f"RawEchoes takes the samples and then a ts.StripmapRadar, got {type(radar).__name__}")
        samples = as_samples(samples)
        if mask is not None:
            mask = as_mask(mask, tuple(samples.shape))
            samples = torch.where(mask.to(samples.device), samples, 0)
        require_finite(samples, "mark missing samples with 'mask'")
        object.__setattr__(self, "samples", samples)
        object.__setattr__(self, "radar", radar)
        object.__setattr__(self, "mask", mask)
        object.__setattr__(self, "header", header or Header())
        object.__setattr__(self, "metadata", dict(metadata or describe(self.header, samples.shape)))

    def to(self, *arguments: Any, **keywords: Any) -> "RawEchoes":
        """With the samples on another device or in another precision, as by `Tensor.to`."""
        return with_moved_samples(self, *arguments, **keywords)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of `samples`."""
        return tuple(self.samples.shape)

    @property
    def present(self) -> Tensor:
        """`mask` in the shape of `samples`, and all true if there is none."""
        return (torch.tensor(True, device="cpu") if self.mask is None else self.mask).expand(self.samples.shape)

    @property
    def resolution(self) -> tuple[float, float]:
        """Metres along x and y, of a scatterer that is seen throughout the beam."""
        radar = self.radar
        return SPEED_OF_LIGHT / (2 * radar.bandwidth), radar.spacing[1] * radar.prf / doppler_band(radar)


@dataclass(frozen=True)
class EchoFile:
    """Echoes that stay in their `array` until a part of them is asked for. A missing sample reads as NaN."""

    array: ImageFile
    radar: StripmapRadar
    header: Header

    @classmethod
    def of(cls, echoes: RawEchoes) -> "EchoFile":
        """Those that are in memory already."""

        def pixels(rows: slice, columns: slice) -> Tensor:
            samples = echoes.samples[..., rows, columns]
            if echoes.mask is None:
                return samples
            return torch.where(echoes.mask[..., rows, columns].to(samples.device), samples, torch.nan)

        return cls(ImageFile(echoes.shape, pixels, Header()), echoes.radar, echoes.header)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def metadata(self) -> dict[str, Any]:
        """The header in words."""
        return describe(self.header, self.shape)

    def cut(self, pulses: slice, samples: slice) -> "EchoFile":
        """The part within two slices, which start inside the record."""
        radar = from_sample(self.radar, pulses.start or 0, samples.start or 0)
        return replace(self, array=self.array.cut(pulses, samples), radar=radar)

    def seeing(self, grid: Grid) -> "EchoFile":
        """The part that holds the echoes of a scene."""
        spans = lit_pulses(self.radar, grid), lit_samples(self.radar, grid)
        return self.cut(*map(_within, spans, self.shape[-2:]))

    def load(self) -> RawEchoes:
        """All of them."""
        what = "{} pulses of {} samples".format(*self.shape[-2:])
        require_memory(24 * math.prod(self.shape), what, "choose fewer with input.pulses and input.columns")
        samples = as_tensor("samples", self.array.whole())
        missing = samples.isnan()
        return RawEchoes(samples, self.radar, ~missing if missing.any() else None, header=self.header)


def _within(span: tuple[float, float], count: int) -> slice:
    first = min(max(math.floor(span[0]) - _SPARE, 0), count - 1)
    return slice(first, min(max(math.ceil(span[1]) + _SPARE, first + 1), count))
