"""How each kind of data gives the measurement of one tile."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

import torch

from torchsar.data import PhaseHistory
from torchsar.errors import InputError
from torchsar.formats.image_file import ImageFile
from torchsar.formats.pulse_file import PulseFile, apertures_of
from torchsar.geometry import Grid
from torchsar.measurements.base import Measurement
from torchsar.measurements.grids import grid_for_image, grid_for_pulses, warn_of_strain
from torchsar.measurements.images import ImageMeasurement, point_gain
from torchsar.measurements.levels import Levels
from torchsar.measurements.narrowing import narrowed
from torchsar.measurements.options import ImagingOptions
from torchsar.measurements.windows import read_tile, window_of

Span = tuple[range, range]
"""Along one axis, the pixels that a tile reads and those that it keeps."""
Tile = tuple[Span, ...]

_MOST_KEPT = 2**24  # samples of a region that stays in memory for its tiles
_NARROWED_SHARE = 2.0  # of the samples, for each share of the scene's area


class Cut(Protocol):
    """Data of `shape` pixels, each of which is `factors` pixels of `grid`."""

    grid: Grid
    shape: tuple[int, int]
    factors: list[int]
    channels: int

    def in_order(self, tiles: list[Tile]) -> list[Tile]:
        """As they are best read."""

    def prepare(self, tiles: list[Tile], needs_levels: bool) -> tuple[Any, ...]:
        """Find the levels that all tiles share, and return what tells these data from others."""

    def measure(self, spans: Sequence[range]) -> Measurement:
        """The tile that reads these pixels."""


class ImageCut:
    """A formed image, which is read a window at a time."""

    def __init__(self, whole: ImageFile, options: ImagingOptions) -> None:
        self.grid, window = grid_for_image(whole.grid, options.request)
        self.image, self.like, self.shape = window_of(whole, window), options.like, window.shape
        if any(fine % coarse for fine, coarse in zip(self.grid.shape, self.shape, strict=True)):
            raise InputError("a tiled image can be refined by whole factors only; set grid.spacing to such a fraction")
        self.factors = [fine // coarse for fine, coarse in zip(self.grid.shape, self.shape, strict=True)]
        self.channels = math.prod(whole.shape[:-2])

    def in_order(self, tiles: list[Tile]) -> list[Tile]:
        return tiles

    def prepare(self, tiles: list[Tile], needs_levels: bool) -> tuple[Any, ...]:
        self.levels = Levels.of_file(self.image, self.like)
        return self.image.bands, [each.tolist() for each in self.levels]

    def measure(self, spans: Sequence[range]) -> Measurement:
        assert self.image.bands is not None
        pixels = read_tile(self.image, list(spans))
        tile = Grid([len(span) * factor for span, factor in zip(spans, self.factors, strict=True)], self.grid.spacing)
        measurement = ImageMeasurement.of(pixels, tile, self.like, self.levels)
        factor = point_gain(pixels.bands, pixels.samples.shape) / point_gain(self.image.bands, self.image.shape)
        return replace(measurement, samples=factor * measurement.samples)


class PulseCut:
    """Phase history. It is narrowed to quarters of the scene, each of those to its quarters, and so on to the tiles."""

    def __init__(self, source: PhaseHistory | PulseFile, options: ImagingOptions, core: int) -> None:
        self.source, self.options, self.core = source, options, core
        self.grid = grid_for_pulses(source.geometry, options.request)
        self.shape, self.factors = self.grid.shape, [1, 1]
        self.sizes = source.shape
        self.channels = math.prod(self.sizes[:-2])
        self.exact = options.wants_exact(source, source.geometry, self.grid)
        warn_of_strain(source.geometry, self.grid, exact=self.exact or options.is_plane(source))
        self.levels: Levels | None = None
        self.regions: dict[int, tuple[list[range], PhaseHistory]] = {}

    def in_order(self, tiles: list[Tile]) -> list[Tile]:
        """Quarter by quarter."""

        def path(tile: Tile) -> list[tuple[int, ...]]:
            return [tuple(kept.start // self.core >> level for _, kept in tile) for level in reversed(range(32))]

        return sorted(tiles, key=path)

    def prepare(self, tiles: list[Tile], needs_levels: bool) -> tuple[Any, ...]:
        if needs_levels:
            with torch.no_grad():
                self.levels = self._levels(tiles)
        # Not the levels, whose last bits may differ between runs.
        source, digest = self.source, hashlib.sha256()
        for each in apertures_of(source):
            middle = each.outline.shape[0] // 2
            for values in (each.outline.ends, *each.read(slice(middle, middle + 1))):
                digest.update(values.numpy(force=True).tobytes())
        return self.sizes, self.exact, digest.hexdigest()

    def measure(self, spans: Sequence[range]) -> Measurement:
        tile = self._part(spans)
        data = narrowed(self._region(spans, 1), tile, exact=self.exact, trimmed=False)
        return replace(self.options.on_grid(data, tile, self.exact), fixed_levels=self.levels)

    def _levels(self, tiles: list[Tile]) -> Levels:
        stride, peaks, sampled = Levels.stride(math.prod(self.shape)), [], []
        for tile in tiles:
            rows, columns = (slice(kept.start - read.start, kept.stop - read.start) for read, kept in tile)
            magnitudes = self.measure([read for read, _ in tile]).reference[..., rows, columns].abs().flatten(-2)
            peaks.append(magnitudes.amax(-1))
            sampled.append(magnitudes[..., ::stride].clone())
        return Levels.of(torch.stack(peaks).amax(0), torch.cat(sampled, -1))

    def _region(self, spans: Sequence[range], level: int) -> PhaseHistory | PulseFile:
        """The data of the block of 2^level tiles a side that holds this one, or all of them."""
        side, around = self.core << level, []
        for span, count in zip(spans, self.shape, strict=True):
            overlap = max(0, len(span) - self.core) // 2
            first = (span.start + overlap) // side * side
            around.append(
                range(min(first - overlap, span.start), max(min(first + side, count + self.core) + overlap, span.stop))
            )
        region = self._part(around)
        share = math.prod(region.extent) / math.prod(self.source.geometry.unambiguous_extent) * _NARROWED_SHARE
        if share > 0.5 or share * math.prod(self.sizes) > _MOST_KEPT or side >= 2 * max(self.shape):
            return self.source
        if self.regions.get(level, (None,))[0] != around:
            self.regions.pop(level, None)
            data = narrowed(self._region(spans, level + 1), region, exact=self.exact, trimmed=False)
            self.regions[level] = around, data
        return self.regions[level][1]

    def _part(self, spans: Sequence[range]) -> Grid:
        (rows, columns), (dx, dy) = spans, self.grid.spacing
        x = self.grid.center[0] + dx * (columns[len(columns) // 2] - self.shape[1] // 2)
        y = self.grid.center[1] + dy * (rows[len(rows) // 2] - self.shape[0] // 2)
        return Grid((len(rows), len(columns)), self.grid.spacing, (x, y))
