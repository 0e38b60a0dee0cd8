"""Raw stripmap echoes: whole, or in blocks if the strip is long."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product

import torch

from torchsar.core.errors import InputError
from torchsar.corrections.autofocus.stripmap import why_unfocused
from torchsar.data.raw_echoes import EchoFile
from torchsar.geometry import Grid
from torchsar.geometry.stripmap import DIMMING_SWATHS, aperture, focused_swath, pulses_per_row
from torchsar.io.band_estimation.doppler import Survey
from torchsar.measurements.base import Measurement
from torchsar.measurements.echoes import EchoMeasurement, grid_for_echoes
from torchsar.measurements.levels import Levels
from torchsar.methods.base import Method
from torchsar.methods.declarations import Needs
from torchsar.pipeline.partition import Whole
from torchsar.pipeline.settings import PlanSettings
from torchsar.pipeline.tile_sources import Tile, TileSource, digest_of_pixels, shared_levels, tile_grid
from torchsar.pipeline.tiles import ALIGNMENT, InTiles, centred_spans, lean_spans

_OPERATOR_IMAGES = 16  # the screens and the padded FFTs of a block that is two apertures long
_FEWEST_COLUMNS, _NARROWEST = 256, 16  # of a block: for the sake of memory, and of focus
_LONG_GAP = 0.15  # of an aperture


class _OfEchoes:
    source: EchoFile
    method: Method
    settings: PlanSettings

    def doubts(self) -> list[str]:
        is_simulated = self.source.header.wavefronts == "exact"
        found = self._of_width(), *(() if is_simulated else (self._of_gaps(), why_unfocused(self.source)))
        return list(filter(None, found))

    def _of_width(self) -> str | None:
        grid = grid_for_echoes(self.source, self.settings.grid)
        columns, focused = (
            block_shape(self.source, self.method.needs(), self.settings)[1],
            _focused_columns(self.source, grid),
        )
        kept = columns - 2 * self.settings.tiles.overlap * (columns < grid.shape[1])
        if kept <= DIMMING_SWATHS * focused:
            return None
        return (
            f"at this bandwidth and squint, {focused} columns focus at a time but {kept} are solved as one, so the "
            "outer ones are dimmed and blurred; lower tiles.size and tiles.overlap"
        )

    def _of_gaps(self) -> str | None:
        survey, radar = Survey.of(self.source), self.source.radar
        if survey.zero_runs > 2:  # a scene of points leaves pulses empty at its ends
            return "many pulses are all zero, and count as measured; if they are missing, give RawEchoes a mask"
        seen = min(aperture(radar, radar.grid(*self.source.shape[-2:]).center[0]), self.source.shape[-2])
        if self.method.gives().mean_power and survey.longest_gap > _LONG_GAP * seen:
            return (
                f"{survey.longest_gap} pulses in a row are missing, and method={self.method.name} takes all ground as "
                "seen alike, so its levels may be decibels off; take each side of the gap with input.pulses"
            )
        return None


class WholeStrip(_OfEchoes, Whole):
    """In one solve."""

    def _measure(self) -> Measurement:
        grid, settings = grid_for_echoes(self.source, self.settings.grid), self.settings
        settings.require_room(grid, math.prod(self.source.shape[:-2]) * self.method.needs().working_images)
        return replace(EchoMeasurement.of(self.source, grid, settings.like), seed=settings.seed)


class InBlocks(_OfEchoes, InTiles):
    """Each block of the scene is solved from the pulses and samples that hold its echoes."""

    @cached_property
    def _shape(self) -> tuple[int, ...]:
        return block_shape(self.source, self.method.needs(), self.settings)

    @cached_property
    def _size(self) -> tuple[int, int]:
        return min(self._shape), self.settings.tiles.overlap

    def measurements(self) -> Iterator[Measurement]:
        blocks = self._prepared[0]
        spans = [(max(0, n - size) // 2, min(size, n)) for n, size in zip(blocks.shape, self._shape, strict=True)]
        yield replace(blocks.measure([range(first, first + size) for first, size in spans]), seed=self.settings.seed)

    @cached_property
    def _prepared(self) -> tuple[TileSource, list[Tile]]:
        (rows, columns), overlap, needs = self._shape, self.settings.tiles.overlap, self.method.needs()
        blocks = _Blocks(self.source, self.settings)
        if min(rows, columns) <= 2 * overlap and self.settings.tiles.size:
            raise InputError(f"tiles.size={self.settings.tiles.size} must be more than twice tiles.overlap={overlap}")
        self.settings.require_room(Grid(self._shape, 1.0), blocks.channels * needs.working_images)
        in_azimuth = overlap
        if needs.corrections and Survey.of(self.source).has_gaps:  # their aliases reach as far as an aperture
            in_azimuth = max(overlap, int(min(_aperture_rows(self.source, blocks.grid) / 2, rows / 4)))
        # A lean block at the swath's edge keeps columns that are far from its middle.
        in_range = lean_spans if columns <= _focused_columns(self.source, blocks.grid) else centred_spans
        tiles: list[Tile] = list(
            product(lean_spans(blocks.shape[0], rows, in_azimuth), in_range(blocks.shape[1], columns, overlap))
        )
        blocks.prepare(tiles, needs_levels=needs.corrections)
        return blocks, tiles


def needs_blocks(source: EchoFile, needs: Needs, settings: PlanSettings) -> bool:
    """Whether the scene is larger than a block."""
    return block_shape(source, needs, settings) != grid_for_echoes(source, settings.grid).shape


def block_shape(source: EchoFile, needs: Needs, settings: PlanSettings) -> tuple[int, ...]:
    """`tiles.size`; or what `tiles.memory` holds, and at least two apertures long, since each block reads one more."""
    grid, tiles = grid_for_echoes(source, settings.grid), settings.tiles
    if tiles.size is not None or tiles.memory is None:
        return tuple(min(count, tiles.size or count) for count in grid.shape)
    images = math.prod(source.shape[:-2]) * needs.working_images + _OPERATOR_IMAGES * pulses_per_row(source.radar, grid)
    pixels, (all_rows, all_columns) = 1e9 * tiles.memory / (images * settings.like.element_size()), grid.shape
    least = _FEWEST_COLUMNS + 2 * tiles.overlap
    rows = int(min(all_rows, max(2 * _aperture_rows(source, grid), pixels / all_columns, pixels**0.5, least)))
    # Of one width: a narrow last one would see only the record's edge, where the chirps are cut short.
    blocks = math.ceil((all_columns - 2 * tiles.overlap) / (max(pixels / rows, least) - 2 * tiles.overlap))
    columns = min(all_columns, ALIGNMENT + 2 * tiles.overlap + (all_columns - 2 * tiles.overlap) // max(blocks, 1))
    focused = _focused_columns(source, grid)
    return rows, columns if columns <= focused else min(all_columns, max(focused, _NARROWEST) + 2 * tiles.overlap)


def _focused_columns(source: EchoFile, grid: Grid) -> int:
    return int(focused_swath(source.radar) / grid.spacing[0])


def _aperture_rows(source: EchoFile, grid: Grid) -> float:
    return aperture(source.radar, grid.center[0]) / pulses_per_row(source.radar, grid)


class _Blocks:
    def __init__(self, source: EchoFile, settings: PlanSettings) -> None:
        self.source, self.like, self.grid = source, settings.like, grid_for_echoes(source, settings.grid)
        self.shape, self.factors, self.channels = self.grid.shape, [1, 1], math.prod(source.shape[:-2])
        self.levels: Levels | None = None

    def in_order(self, tiles: list[Tile]) -> list[Tile]:
        return tiles

    @torch.no_grad()
    def prepare(self, tiles: list[Tile], needs_levels: bool) -> None:
        self.levels = shared_levels(self, tiles) if needs_levels else None

    def digest(self) -> str:
        return digest_of_pixels(self.source.array) + repr((self.source.radar, self.grid))

    def measure(self, spans: Sequence[range]) -> Measurement:
        return replace(EchoMeasurement.of(self.source, tile_grid(self, spans), self.like), fixed_levels=self.levels)
