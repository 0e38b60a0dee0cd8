"""From a result's pixels to a map's, a block at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from torchsar.geometry.georeference import Frame
from torchsar.geometry.range_doppler import Burst
from torchsar.io.earth.coordinates import earth_centred, unwrapped
from torchsar.io.earth.footprint import Footprint
from torchsar.io.earth.models import Sensor, ground_steps
from torchsar.mapping import lattice
from torchsar.mapping.grid import MapGrid
from torchsar.mapping.profiles import Profiles

_BLOCK_SIDE, _BLOCK_READS = 1024, 2**22  # map pixels on each side, and the most pixels of all bands that they read

Window = tuple[slice, slice]


class Layer(NamedTuple):
    """`read(rows, columns)` gives (bands, rows, columns) of a result."""

    names: Sequence[str]
    read: Callable[[slice, slice], Tensor]
    may_be_averaged: bool = True
    in_db: bool = False
    """Whether it is a power, which is resampled as such and then given in dB."""


@dataclass(frozen=True, eq=False)
class Geocoder:
    """For a result whose pixels lie in the file as `frame` says."""

    footprint: Footprint
    frame: Frame
    grid: MapGrid
    layers: Sequence[Layer]

    @property
    def names(self) -> list[str]:
        """Of the bands. With a DEM, the last is the mask."""
        mask = ["layover (1) and shadow (2)"] * (self.footprint.dem is not None)
        return [*(name for layer in self.layers for name in layer.names), *mask]

    def windows(self) -> list[Window]:
        reads = len(self.names) * math.prod(self._box)
        side = int(min(_BLOCK_SIDE, max(2 * lattice.STEP, 2 ** math.floor(math.log2(_BLOCK_READS / reads) / 2))))
        rows, columns = (
            [slice(at, min(at + side, count)) for at in range(0, count, side)] for count in self.grid.shape
        )
        return list(product(rows, columns))

    def block(self, window: Window) -> np.ndarray | None:
        """(bands, rows, columns) of the map, with NaN for no data; None if it has none at all."""
        footprint, shape = self.footprint, tuple(each.stop - each.start for each in window)
        longitudes, latitudes = self.grid.places(
            *(each.start + lattice.nodes(count) for each, count in zip(window, shape, strict=True))
        )
        at_levels = np.stack(
            footprint.model.pixels(earth_centred(longitudes, latitudes, lattice.levels(footprint.span)))
        )
        for at, (first, last) in zip(at_levels, (footprint.lines, footprint.columns), strict=True):
            if at.max() < first - 1 or at.min() > last + 1:
                return None
        in_terrain = footprint.terrain.pixels(longitudes, latitudes)
        corner = in_terrain[:, :1, :1]
        heights, is_known = footprint.terrain.heights(
            lattice.between_nodes(in_terrain - corner, shape) + torch.from_numpy(corner.copy())
        )
        lines, samples = lattice.at_heights(at_levels, footprint.span, heights)
        if (bounds := footprint.header.bounds) is not None:
            places = np.stack([unwrapped(longitudes, bounds[0]) - bounds[0], latitudes - bounds[1]])
            east, north = lattice.between_nodes(places, shape)
            is_known &= (east >= 0) & (east <= bounds[2] - bounds[0]) & (north >= 0) & (north <= bounds[3] - bounds[1])
        bands = self._resampled(lines, samples, is_known)
        if bands is not None and footprint.dem is not None:
            mask = self._mask(lattice.between_nodes(at_levels[:, 1], shape))
            bands = torch.cat([bands, torch.where(bands.isnan().all(0), torch.nan, mask)[None]])
        return None if bands is None else bands.numpy()

    @cached_property
    def _box(self) -> tuple[float, float]:
        """The rows and the columns of the result that a pixel of the map covers, or 1."""
        down, across = ground_steps(self.footprint.model, *self.footprint.middle)
        return max(1.0, self.grid.metres / (down * self.frame.height)), max(
            1.0, self.grid.metres / (across * self.frame.width)
        )

    def _resampled(self, lines: Tensor, samples: Tensor, is_known: Tensor) -> Tensor | None:
        """Where bursts overlap, a pixel is of the one in which it lies deepest."""
        frame, bands, deepest = self.frame, None, torch.full_like(lines, -0.5 / self.frame.height)
        columns = (samples + 0.5 - frame.left) / frame.width - 0.5
        is_known = is_known & (columns >= -0.5) & (columns <= frame.shape[1] - 0.5)
        for first, last, shift in self._bursts():
            rows = (lines - shift + 0.5 - frame.top) / frame.height - 0.5
            depth = torch.minimum(rows - first, last - rows)
            if not (is_own := is_known & (depth >= deepest)).any():
                continue
            down = _reach(rows, is_own, self._box[0], first, last)
            across = _reach(columns, is_own, self._box[1], 0, frame.shape[1] - 1)
            places = [
                (at - (span.start - 0.5)) * (2 / (span.stop - span.start)) - 1
                for at, span in ((columns, across), (rows, down))
            ]
            grid = torch.stack([each.float() for each in places], -1)[None]
            own = torch.cat([self._sampled(layer, (down, across), grid) for layer in self.layers])
            is_own &= ~own.isnan().all(0)
            bands, deepest = (
                torch.where(is_own, own, torch.nan if bands is None else bands),
                torch.where(is_own, depth, deepest),
            )
        return bands

    def _bursts(self) -> Iterator[Burst]:
        """In the result's own rows."""
        rows = self.frame.rows
        for first, last, shift in self.footprint.model.bursts or [Burst(-(2**40), 2**40, 0.0)]:
            if len(inside := np.flatnonzero((rows > first - 0.5) & (rows < last + 0.5))):
                yield Burst(int(inside[0]), int(inside[-1]), shift)

    def _sampled(self, layer: Layer, window: Window, grid: Tensor) -> Tensor:
        values = layer.read(*window).detach().cpu().float()[None]
        if not layer.may_be_averaged:
            return grid_sample(values, grid, "nearest", "border", align_corners=False)[0]
        is_known = ~values.isnan()
        parts = values if is_known.all() else torch.cat([values.nan_to_num(), is_known.float()], 1)
        for axis, size in zip((-2, -1), self._box, strict=True):
            parts = _box_mean(parts.transpose(axis, -1), size).transpose(axis, -1)
        means = grid_sample(parts, grid, "bilinear", "border", align_corners=False)[0]
        if len(means) > values.shape[1]:
            sums, shares = means.chunk(2)
            means = torch.where(shares > 0.5, sums / shares, torch.nan)
        return (10 * means.log10()).nan_to_num_(math.nan, math.nan, math.nan) if layer.in_db else means

    def _mask(self, pixels: Tensor) -> Tensor:
        assert isinstance(self.footprint.model, Sensor)
        lines, samples = pixels if self.footprint.model.range_axis else pixels.flip(0)
        spans = [(float(each.min()), float(each.max())) for each in (lines, samples)]
        return Profiles.of(self.footprint, spans[0], spans[1], self.grid.metres).mask(lines, samples)


def _reach(places: Tensor, is_wanted: Tensor, box: float, first: int, last: int) -> slice:
    """The pixels from `first` to `last` that the wanted places draw on."""
    low, high = places.masked_fill(~is_wanted, math.inf).min(), places.masked_fill(~is_wanted, -math.inf).max()
    return slice(max(first, math.floor(low - box)), min(last, math.ceil(high + box)) + 1)


def _box_mean(values: Tensor, size: float) -> Tensor:
    """Along the last axis, over a box that may end within a pixel. The border is repeated."""
    if size < 1.05:
        return values
    reach, count = math.ceil((size - 1) / 2), values.shape[-1]
    padded = pad(values, (reach, reach, 0, 0), "replicate")
    total = (padded[..., :count] + padded[..., -count:]) * ((size + 1) / 2 - reach)
    for start in range(1, 2 * reach):
        total += padded[..., start : start + count]
    return total / size
