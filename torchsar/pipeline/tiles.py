"""Scenes too large for memory, in overlapping tiles that share one normalization."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise, product

from torchsar.core.errors import InputError, ModelWarning
from torchsar.core.memory import free_memory
from torchsar.core.version import __version__
from torchsar.data import PhaseHistory
from torchsar.data.image_file import ImageFile
from torchsar.data.pulse_file import PulseFile
from torchsar.data.source import Source
from torchsar.geometry import Grid
from torchsar.kernels.fourier import fast_length
from torchsar.measurements.base import Measurement
from torchsar.measurements.grids import grid_for_image, grid_for_pulses
from torchsar.measurements.images import steady_side
from torchsar.measurements.windows import window_of
from torchsar.methods.base import Method
from torchsar.methods.declarations import Needs
from torchsar.methods.training import parameter_digest
from torchsar.pipeline.forming import INTENSITY_FACTOR, MISSING, Picture, calibration, form_image
from torchsar.pipeline.partition import Execution, Partition
from torchsar.pipeline.settings import PlanSettings, Tiles
from torchsar.pipeline.tile_sources import ImageTiles, PulseTiles, Span, Tile, TileSource, placement
from torchsar.pipeline.tile_stores import Outcome, SolvedTile, TilesInMemory, TilesOnDisk
from torchsar.products import Map, PerTile, Scalar
from torchsar.products.tiling import Mosaic, TileWindow
from torchsar.solvers import Solution
from torchsar.solvers.driver import Progress, part_of
from torchsar.tuning.search import tune

_LARGEST_WHOLE = 2048**2  # pixels of the grid
_MOST_PIXELS_PER_SAMPLE = 64  # a grid with more is a mistake, and is refused for its memory
_SIZE, _LEAN_SIZE = 512, 704  # `learned` solves the second in 1.2 GB
ALIGNMENT = 16  # pixels; a U-Net sees tiles that start on its multiples as it sees the whole
_SMALL_OVERLAP, _SMALLEST_CORE = 32, 32


def needs_tiles(source: PhaseHistory | PulseFile | ImageFile, needs: Needs, settings: PlanSettings) -> bool:
    """Whether the scene is larger than the tiles asked for, or than memory or a moving band allow."""
    if isinstance(source, ImageFile):
        grid, window = grid_for_image(source.grid, settings.grid)
        size, side = _fitted_to_band(source, settings, needs).size, max(window.shape)
    else:
        grid = grid_for_pulses(source.geometry, settings.grid)
        size, side = settings.tiles.size, max(grid.shape)
    if size is not None:
        return side > size
    pixels = math.prod(grid.shape)
    memory = pixels * math.prod(source.shape[:-2]) * needs.working_images * settings.like.element_size()
    if not isinstance(source, ImageFile) and pixels > _MOST_PIXELS_PER_SAMPLE * math.prod(source.geometry.shape[-2:]):
        return False
    if needs.tile_size is not None and pixels > 2 * _default_size(source, needs) ** 2:
        return True
    is_light = isinstance(source, PhaseHistory) and memory <= 1e9 * (settings.tiles.memory or math.inf)
    if pixels > _LARGEST_WHOLE * (4 if is_light else 1):
        return True
    if side <= _SIZE or memory <= (free := free_memory(settings.like.device)):
        return False
    sizes = f"the whole grid needs about {memory / 1e9:.1f} GB of memory but {free / 1e9:.1f} GB is free"
    warnings.warn(f"{sizes}, so it is solved in tiles", ModelWarning, stacklevel=2)
    return True


class InTiles(Partition):
    """Tile by tile. With a scratch folder the results go to files there, and a second run resumes."""

    is_tiled = True

    @property
    def margin(self) -> bool:
        """A tile's overlap is its margin."""
        return False

    def measurements(self) -> Iterator[Measurement]:
        """The tile in the middle."""
        source, size = self._prepared[0], self._size[0]
        middle = source.measure([range((n - min(size, n)) // 2, (n + min(size, n)) // 2) for n in source.shape])
        yield replace(middle, seed=self.settings.seed)

    def form(self, execution: Execution) -> Picture:
        (source, tiles), (middle,), progress = self._prepared, self.measurements(), execution.progress
        store = (
            TilesInMemory(source.grid, self.settings, source.channels)
            if execution.scratch is None
            else TilesOnDisk(
                source.grid, execution.scratch, source.channels, self._label(), execution.group, execution.owns_scratch
            )
        )
        tuned = tune(self.method, middle, progress)
        ours = [index for index in range(len(tiles)) if execution.group.takes(index)]
        for done, index in enumerate(ours):
            if not store.has(index):
                store.put(index, self._solve(tuned.method, tiles[index], part_of(progress, done, len(ours))))
            if progress:
                progress(done + 1, len(ours))

        maps, outcome, pieces = store.finish(ours)
        image, power, matched = (maps.pop(name) for name in ("image", "power", "matched"))
        extras = maps | ({"power": power} if self.method.gives().mean_power else {})
        declared = self.method.gives().extras
        products = {name: declared.get(name, Map() if name in extras else PerTile()) for name in (*extras, *pieces)}
        mosaic = Mosaic(source.grid, store.allocate)
        extras |= {name: products[name].joined(each, mosaic) for name, each in pieces.items()}
        solution = Solution(image, outcome.status, outcome.iterations, {}, extras, outcome.solver)
        factor = calibration(self.method, middle)
        factor = {name: each**0 for name, each in factor.items()} if self.calibrator else factor
        whole = Picture(solution, products, power, source.grid, matched)
        return whole.with_extras(tuned.extras | factor, tuned.products | dict.fromkeys(factor, Scalar()))

    def _label(self) -> str:
        """Stands for all that decides a tile, so that a run resumes only from its own."""
        keys = self.settings.model_dump(
            include=set(PlanSettings.model_fields), exclude={"device": True, "tiles": {"memory"}}
        )
        method = type(self.method).__qualname__, dict(self.method), parameter_digest(self.method)
        return repr((__version__, method, keys, self._size, self.source.shape, self._prepared[0].digest()))

    def _solve(self, method: Method, tile: Tile, progress: Progress | None) -> SolvedTile:
        source = self._prepared[0]
        measurement = source.measure([read for read, _ in tile])
        picture = self.calibrated(form_image(method, measurement, self.margin, progress))
        solution, products, data = picture.solution, picture.products, measurement.data
        target, (rows, columns) = zip(*map(placement, tile, source.factors, source.shape), strict=True)
        window = TileWindow(rows, columns, measurement.grid, data.geometry if isinstance(data, PhaseHistory) else None)
        extras = {name: products[name].cropped(each, window) for name, each in solution.extras.items()}
        if MISSING in extras and not extras[MISSING].any():
            del extras[MISSING]
        maps = {name: extras.pop(name) for name in list(extras) if products[name].is_map}
        for name, values in (
            ("image", solution.image),
            ("power", picture.power),
            ("matched", picture.matched_power),
        ):
            maps[name] = values[..., rows, columns]
        extras.pop(INTENSITY_FACTOR, None)  # the middle tile's stands for all
        return SolvedTile(target, maps, extras, Outcome(solution.status, solution.iterations, solution.solver))

    @cached_property
    def _size(self) -> tuple[int, int]:
        """The side of a tile, and its overlap."""
        tiling = _fitted_to_band(self.source, self.settings, needs := self.method.needs())
        size = tiling.size or _default_size(self.source, needs)
        if size <= 2 * tiling.overlap:
            raise InputError(f"tiles.size={size} must be more than twice tiles.overlap={tiling.overlap}")
        return size, tiling.overlap

    @cached_property
    def _prepared(self) -> tuple[TileSource, list[Tile]]:
        """The source with the levels that its tiles share, and those tiles."""
        (size, overlap), needs, settings = self._size, self.method.needs(), self.settings
        source: TileSource = (
            ImageTiles(self.source, settings)
            if isinstance(self.source, ImageFile)
            else PulseTiles(self.source, settings, size - 2 * overlap)
        )
        shape = [min(size, count) * factor for count, factor in zip(source.shape, source.factors, strict=True)]
        settings.require_room(Grid(shape, source.grid.spacing), source.channels * needs.working_images)
        spans = lean_spans if _is_lean(self.source, needs) else centred_spans
        tiles = source.in_order(list(product(*(spans(count, size, overlap) for count in source.shape))))
        source.prepare(tiles, needs_levels=needs.corrections)
        return source, tiles


def _is_lean(source: Source, needs: Needs) -> bool:
    """Phase history has echoes from beyond its grid, which the overlap there must take."""
    return needs.lean_tiles and isinstance(source, ImageFile)


def _default_size(source: Source, needs: Needs) -> int:
    if needs.tile_size is not None:
        return needs.tile_size(math.prod(source.shape[:-2]))
    is_large = _is_lean(source, needs) and math.prod(source.shape[:-2]) == 1
    return _LEAN_SIZE if is_large else _SIZE


def _fitted_to_band(image: Source, settings: PlanSettings, needs: Needs) -> Tiles:
    """The tiles asked for, or smaller ones if a formed image's spectral centre would vary too much over them."""
    tiles = settings.tiles
    if not isinstance(image, ImageFile):
        return tiles
    window = window_of(image, grid_for_image(image.grid, settings.grid)[1])
    assert window.bands is not None
    core = steady_side(window.bands, window.shape)
    if core >= min(max(window.shape), tiles.size or math.inf):
        return tiles
    if core >= (size := tiles.size or _default_size(image, needs)) - 2 * tiles.overlap:
        return tiles.model_copy(update={"size": size})
    overlap = min(tiles.overlap, _SMALL_OVERLAP)
    return Tiles(size=max(_SMALLEST_CORE, int(core) // 16 * 16) + 2 * overlap, overlap=overlap)


def centred_spans(count: int, size: int, overlap: int) -> list[Span]:
    """Each tile keeps its middle, so the outer ones reach beyond the scene."""
    if count <= size:
        return [(range(count), range(count))]
    core = size - 2 * overlap
    return [
        (range(at - overlap, at - overlap + size), range(at, min(at + core, count))) for at in range(0, count, core)
    ]


def lean_spans(count: int, size: int, overlap: int) -> list[Span]:
    """The outer tiles keep their outer rims, and the last is only as long as it must be."""
    if count <= size:
        return [(range(count), range(count))]
    core = size - 2 * overlap
    core = core // ALIGNMENT * ALIGNMENT or core
    starts = range(0, count - size + core, core)
    last = min(size, fast_length(count - starts[-1]))
    ends = [0, *(at + (size - core) // 2 for at in starts[1:]), count]
    return [
        (range(at, at + (last if at == starts[-1] else size)), range(*kept))
        for at, kept in zip(starts, pairwise(ends), strict=True)
    ]
