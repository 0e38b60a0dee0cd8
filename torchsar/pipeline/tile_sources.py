"""How each kind of data gives the measurement of one tile."""

import hashlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.corrections.narrowing import narrowed, noise_gain
from torchsar.corrections.region_of_interest import for_region, wants_recentring
from torchsar.data import PhaseHistory
from torchsar.data.image_file import ImageFile
from torchsar.data.pulse_file import PulseFile, apertures_of
from torchsar.geometry import Grid
from torchsar.measurements.base import Measurement
from torchsar.measurements.grids import grid_for_image, grid_for_pulses, warn_of_model_limits
from torchsar.measurements.images import ImageMeasurement, point_gain
from torchsar.measurements.levels import Levels
from torchsar.measurements.settings import MeasurementSettings
from torchsar.measurements.windows import read_tile, window_of
from torchsar.pipeline.settings import PlanSettings

Span = tuple[range, range]
"""Along one axis, the pixels that a tile reads and those that it keeps."""
Tile = tuple[Span, ...]

_MOST_KEPT = 2**24  # samples of a region that stays in memory for its tiles
_STRIP_PIXELS = 2**22
_NARROWED_SHARE = 2.0  # of the samples, for each share of the scene's area


class TileSource(Protocol):
    """Data of `shape` pixels, each of which is `factors` pixels of `grid`."""

    grid: Grid
    shape: tuple[int, ...]
    factors: list[int]
    channels: int

    def in_order(self, tiles: list[Tile]) -> list[Tile]:
        """As they are best read."""

    def prepare(self, tiles: list[Tile], needs_levels: bool) -> None:
        """Find the levels that all tiles share."""

    def digest(self) -> str:
        """Stands for all of the data."""

    def measure(self, spans: Sequence[range]) -> Measurement:
        """The tile that reads these pixels."""


class ImageTiles:
    """A formed image, which is read a window at a time."""

    def __init__(self, whole: ImageFile, settings: MeasurementSettings) -> None:
        self.grid, window = grid_for_image(whole.grid, settings.grid)
        self.image, self.like, self.shape = window_of(whole, window), settings.like, window.shape
        if any(fine % coarse for fine, coarse in zip(self.grid.shape, self.shape, strict=True)):
            raise InputError("a tiled image can be refined by whole factors only; set grid.spacing to such a fraction")
        self.factors = [fine // coarse for fine, coarse in zip(self.grid.shape, self.shape, strict=True)]
        self.channels = math.prod(whole.shape[:-2])

    def in_order(self, tiles: list[Tile]) -> list[Tile]:
        return tiles

    def prepare(self, tiles: list[Tile], needs_levels: bool) -> None:
        self.levels = Levels.of_file(self.image, self.like)

    def digest(self) -> str:
        bands = self.image.bands or ()
        return digest_of_pixels(self.image) + repr((self.grid, bands, [band.centers.tolist() for band in bands]))

    def measure(self, spans: Sequence[range]) -> Measurement:
        assert self.image.bands is not None
        pixels = read_tile(self.image, list(spans))
        measurement = ImageMeasurement.of(pixels, tile_grid(self, spans), self.like, self.levels)
        factor = point_gain(pixels.bands, pixels.samples.shape) / point_gain(self.image.bands, self.image.shape)
        return replace(measurement, samples=factor * measurement.samples)


class PulseTiles:
    """Phase history. It is narrowed to quarters of the scene, each of those to its quarters, and so on to the tiles."""

    def __init__(self, source: PhaseHistory | PulseFile, settings: PlanSettings, core: int) -> None:
        self.original = source
        self.grid, choice = grid_for_pulses(source.geometry, settings.grid), settings.region_of_interest
        if wants_recentring(source.header, self.grid, source.geometry, choice):
            on_disk = isinstance(source, PulseFile)
            source, self.exact = for_region(source, self.grid, source.geometry, settings, choice, filtering=on_disk)
        else:
            self.exact = settings.wants_exact(source.header, source.geometry, self.grid)
            is_plane = source.header.wavefronts == "plane"
            warn_of_model_limits(source.geometry, self.grid, exact=self.exact or is_plane)
        self.source, self.settings, self.core = source, settings, core
        self.shape, self.factors = self.grid.shape, [1, 1]
        self.sizes = source.shape
        self.channels = math.prod(self.sizes[:-2])
        self.levels: Levels | None = None
        self.regions: dict[int, tuple[list[range], PhaseHistory]] = {}

    def in_order(self, tiles: list[Tile]) -> list[Tile]:
        """Quarter by quarter."""

        def path(tile: Tile) -> list[tuple[int, ...]]:
            return [tuple(kept.start // self.core >> level for _, kept in tile) for level in reversed(range(32))]

        return sorted(tiles, key=path)

    def prepare(self, tiles: list[Tile], needs_levels: bool) -> None:
        if needs_levels:
            with torch.no_grad():
                self.levels = shared_levels(self, tiles)

    def digest(self) -> str:
        apertures = apertures_of(self.original)
        tracks = _digest(each.outline.antenna_positions for each in apertures)
        return (
            tracks
            + _digest(values for each in apertures for _, block in each.blocks() for values in block)
            + repr(self.exact)
        )

    def measure(self, spans: Sequence[range]) -> Measurement:
        tile = tile_grid(self, spans)
        data = narrowed(self._region(spans, 1), tile, exact=self.exact, trimmed=False)
        gain = noise_gain(self.original.geometry, data.geometry)
        return replace(self.settings.on_grid(data, tile, self.exact), fixed_levels=self.levels, noise_gain=gain)

    def _region(self, spans: Sequence[range], level: int) -> PhaseHistory | PulseFile:
        """The data of the block of 2^level tiles a side that holds this one, or all of them."""
        side, around = self.core << level, []
        for span, count in zip(spans, self.shape, strict=True):
            overlap = max(0, len(span) - self.core) // 2
            first = (span.start + overlap) // side * side
            around.append(
                range(min(first - overlap, span.start), max(min(first + side, count + self.core) + overlap, span.stop))
            )
        region = tile_grid(self, around)
        share = math.prod(region.extent) / math.prod(self.source.geometry.unambiguous_extent) * _NARROWED_SHARE
        if share > 0.5 or share * math.prod(self.sizes) > _MOST_KEPT or side >= 2 * max(self.shape):
            return self.source
        if self.regions.get(level, (None,))[0] != around:
            self.regions.pop(level, None)
            data = narrowed(self._region(spans, level + 1), region, exact=self.exact, trimmed=False)
            self.regions[level] = around, data
        return self.regions[level][1]


def shared_levels(source: TileSource, tiles: list[Tile]) -> Levels:
    """Those of the whole conventional image, from a tile at a time."""
    stride, peaks, sampled = Levels.stride(math.prod(source.shape)), [], []
    for tile in tiles:
        rows, columns = (slice(kept.start - read.start, kept.stop - read.start) for read, kept in tile)
        magnitudes = source.measure([read for read, _ in tile]).reference[..., rows, columns].abs().flatten(-2)
        peaks.append(magnitudes.amax(-1))
        sampled.append(magnitudes[..., ::stride].clone())
    return Levels.of(torch.stack(peaks).amax(0), torch.cat(sampled, -1))


def digest_of_pixels(image: ImageFile) -> str:
    """From a strip at a time."""
    rows, columns = image.shape[-2:]
    height = max(1, _STRIP_PIXELS // columns)
    return _digest(
        image.pixels(slice(top, min(top + height, rows)), slice(0, columns)) for top in range(0, rows, height)
    )


def _digest(parts: Iterable[np.ndarray | Tensor]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update((part.numpy(force=True) if isinstance(part, Tensor) else part).tobytes())
    return digest.hexdigest()


def tile_grid(source: TileSource, spans: Sequence[range]) -> Grid:
    """The part of the whole grid that a tile with these pixels covers."""
    shape = [len(span) * factor for span, factor in zip(spans, source.factors, strict=True)]
    firsts = map(_first_pixel, spans, source.factors, source.shape)
    shifts = [first + own // 2 - whole // 2 for first, own, whole in zip(firsts, shape, source.grid.shape, strict=True)]
    (x, y), (dx, dy) = source.grid.center, source.grid.spacing
    return Grid(shape, (dx, dy), (x + dx * shifts[1], y + dy * shifts[0]))


def placement(span: Span, factor: int, count: int) -> tuple[slice, slice]:
    """Along one axis, where a tile's kept pixels lie on the grid and in the tile."""
    read, kept = span
    origin = _first_pixel(read, factor, count)
    first, end = max(kept.start * factor, origin), min(kept.stop * factor, origin + len(read) * factor)
    return slice(first, end), slice(first - origin, end - origin)


def _first_pixel(read: range, factor: int, count: int) -> int:
    """On the grid. Refining keeps the middle pixel of the tile, and that of the whole, in place."""
    whole, own = (size * factor // 2 - size // 2 * factor for size in (count, len(read)))
    return read.start * factor + whole - own
