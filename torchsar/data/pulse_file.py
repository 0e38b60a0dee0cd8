"""Phase history that stays on disk, and is read a block of pulses at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsar.data.header import Header, describe
from torchsar.data.phase_history import PhaseHistory
from torchsar.geometry.collection import Geometry

_BLOCK_SAMPLES = 2**21


class Block(NamedTuple):
    """Some pulses. `present` and `frequencies` broadcast against `samples`, which are zero where they are missing."""

    samples: Tensor
    present: Tensor
    frequencies: Tensor


@dataclass(frozen=True)
class Aperture:
    """One channel. Its `outline` has every pulse, and one list of frequencies that is typical of them."""

    outline: Geometry
    read: Callable[[slice], Block]
    has_one_band: bool = True

    @classmethod
    def of(cls, data: PhaseHistory) -> "Aperture":
        """One that is in memory already."""
        bands, present = data.geometry.frequencies.expand(data.samples.shape), data.present
        is_shared = data.geometry.frequencies.ndim == 1 or bool((bands == bands[0]).all())

        def read(rows: slice) -> Block:
            known = present[rows, :1] if data.mask is None else present[rows]
            return Block(data.samples[rows], known, bands[0] if is_shared else bands[rows])

        return cls(
            Geometry.of_antenna_positions(bands[len(bands) // 2], data.geometry.antenna_positions), read, is_shared
        )

    def blocks(self) -> Iterator[tuple[slice, Block]]:
        pulses, count = self.outline.shape
        size = max(1, _BLOCK_SAMPLES // count)
        for first in range(0, pulses, size):
            rows = slice(first, min(first + size, pulses))
            yield rows, self.read(rows)

    def load(self) -> PhaseHistory:
        samples, present, frequencies = zip(*(block for _, block in self.blocks()), strict=True)
        mask = None
        if not all(each.all() for each in present):
            mask = torch.cat([each.expand(part.shape) for each, part in zip(present, samples, strict=True)])
        bands = frequencies[0] if self.has_one_band else torch.cat(frequencies)
        return PhaseHistory(
            torch.cat(samples), Geometry.of_antenna_positions(bands, self.outline.antenna_positions), mask
        )


@dataclass(frozen=True)
class PulseFile:
    """The channels of a collection. `source.loaded` reads all of it."""

    apertures: tuple[Aperture, ...]
    header: Header

    @property
    def metadata(self) -> dict[str, Any]:
        """The header in words."""
        return describe(self.header, self.shape)

    @property
    def geometry(self) -> Geometry:
        """The outline of the first channel."""
        return self.apertures[0].outline

    @property
    def shape(self) -> tuple[int, ...]:
        pulses = max(each.outline.shape[0] for each in self.apertures)
        return (*[len(self.apertures)] * (len(self.apertures) > 1), pulses, self.geometry.shape[1])


def apertures_of(source: PhaseHistory | PulseFile) -> Sequence[Aperture]:
    """The channels, whether they are in memory or on disk."""
    return source.apertures if isinstance(source, PulseFile) else [Aperture.of(each) for each in source.channels()]
