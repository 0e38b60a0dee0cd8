"""Scenes too large for memory, in overlapping tiles that share one normalization."""

import math
from dataclasses import replace
from itertools import product
from pathlib import Path

import torch
from pydantic import NonNegativeInt, PositiveInt

from torchsar.errors import InputError
from torchsar.formats.image_file import ImageFile, Source
from torchsar.formats.pulse_file import PulseFile
from torchsar.geometry import Grid
from torchsar.linalg import squared_magnitude
from torchsar.measurements.grids import grid_for_image, grid_for_pulses
from torchsar.measurements.images import steady_side
from torchsar.measurements.options import ImagingOptions
from torchsar.measurements.windows import window_of
from torchsar.methods.base import Method, SolutionOnGrid
from torchsar.methods.iterative import SolverMethod
from torchsar.pipeline.cuts import Cut, ImageCut, PulseCut, Span
from torchsar.pipeline.team import Team
from torchsar.pipeline.tile_stores import TilesInMemory, TilesOnDisk
from torchsar.settings import Settings
from torchsar.solvers import Solution
from torchsar.solvers.driver import part_of

_LARGEST_WHOLE = 2048**2  # pixels of the grid
_MOST_PIXELS_PER_SAMPLE = 64  # a grid with more is a slip, and is refused for its memory
_SIZE = 512
_SMALL_OVERLAP, _SMALLEST_CORE = 32, 32


class Tiles(Settings):
    """How to cut a large scene."""

    size: PositiveInt | None = None
    """The side of a tile in pixels (a formed image's own), overlap included; null for 512 if the grid is huge."""
    overlap: NonNegativeInt = 48
    """The pixels on each side of a tile that are solved and then dropped."""

    def apply_to(self, source: Source, options: ImagingOptions) -> bool:
        """Whether these data are to be tiled."""
        if not isinstance(source, ImageFile):
            shape = grid_for_pulses(source.geometry, options.request).shape
            largest = _LARGEST_WHOLE * (1 if isinstance(source, PulseFile) else 4)
            most = _MOST_PIXELS_PER_SAMPLE * math.prod(source.geometry.shape[-2:])
            return largest < math.prod(shape) <= most if self.size is None else max(shape) > self.size
        grid, window = grid_for_image(source.grid, options.request)
        size = self.fitted_to(source, options).size
        return math.prod(grid.shape) > _LARGEST_WHOLE if size is None else max(window.shape) > size

    def fitted_to(self, image: Source, options: ImagingOptions) -> "Tiles":
        """These tiles, or smaller ones if a formed image's band would not hold still over them."""
        if not isinstance(image, ImageFile):
            return self
        window = window_of(image, grid_for_image(image.grid, options.request)[1])
        assert window.bands is not None
        core = steady_side(window.bands, window.shape)
        if core >= min(max(window.shape), self.size or math.inf):
            return self
        if core >= (self.size or _SIZE) - 2 * self.overlap:
            return self.model_copy(update={"size": self.size or _SIZE})
        overlap = min(self.overlap, _SMALL_OVERLAP)
        return Tiles(size=max(_SMALLEST_CORE, int(core) // 16 * 16) + 2 * overlap, overlap=overlap)

    def image(
        self, method: Method, whole: Source, options: ImagingOptions, scratch: Path | None, team: Team
    ) -> SolutionOnGrid:
        """Solve tile by tile. With a `scratch` folder the results go to files there, and a second call resumes."""
        size = self.size or _SIZE
        if size <= 2 * self.overlap:
            raise InputError(f"tiles.size={size} must be more than twice tiles.overlap={self.overlap}")
        cut: Cut = (
            ImageCut(whole, options)
            if isinstance(whole, ImageFile)
            else PulseCut(whole, options, size - 2 * self.overlap)
        )
        grid, factors, channels = cut.grid, cut.factors, cut.channels
        tile = Grid([min(size, n) * factor for n, factor in zip(cut.shape, factors, strict=True)], grid.spacing)
        options.require_room(tile, channels * method.working_images())
        tiles = cut.in_order(list(product(*(self._spans(count, size) for count in cut.shape))))
        facts = cut.prepare(tiles, needs_levels=isinstance(method, SolverMethod))

        sample = cut.measure([range((n - min(size, n)) // 2, (n + min(size, n)) // 2) for n in cut.shape])
        run = self, method.name, dict(method), grid, *facts, options.like.dtype
        store = (
            TilesInMemory(grid, options, channels)
            if scratch is None
            else TilesOnDisk(grid, scratch, channels, repr(run), team)
        )
        method, choice = method.choose_weight(replace(sample, seed=options.seed), None)

        solver, ours = "", [index for index in range(len(tiles)) if team.takes(index)]
        for done, index in enumerate(ours):
            if index not in store.outcomes:
                measurement = cut.measure([read for read, _ in tiles[index]])
                solution = method.form_image(measurement, part_of(options.progress, done, len(ours)))
                solution, solver = measurement.blanked(solution), solution.solver
                maps = {"image": solution.image, "power": method.power(solution), **solution.extras}
                maps["matched"] = squared_magnitude(measurement.reference.detach())
                target, source = zip(*map(_placement, tiles[index], factors, cut.shape), strict=True)
                kept = {name: each[..., *source] for name, each in maps.items() if each.shape[-2:] == tile.shape}
                if "missing" in kept and not kept["missing"].any():
                    del kept["missing"]
                store.put(index, target, kept, [solution.status.tolist(), solution.iterations.tolist()])
            if options.progress:
                options.progress(done + 1, len(ours))

        maps = store.finish()
        status, iterations = torch.tensor(list(store.outcomes.values()), device="cpu").amax(0)
        pixels, power, matched = (maps.pop(name) for name in ("image", "power", "matched"))
        extras = maps | choice | method.calibration(sample)
        return SolutionOnGrid(Solution(pixels, status, iterations, {}, extras, solver), power, grid, matched)

    def _spans(self, count: int, size: int) -> list[Span]:
        if count <= size:
            return [(range(count), range(count))]
        core = size - 2 * self.overlap
        return [
            (range(at - self.overlap, at - self.overlap + size), range(at, min(at + core, count)))
            for at in range(0, count, core)
        ]


def _placement(span: Span, factor: int, count: int) -> tuple[slice, slice]:
    """Where a tile's kept pixels lie on the grid and in the tile. Refining keeps each one's middle pixel in place."""
    read, kept = span
    origin = (
        read.start * factor
        + (count * factor // 2 - count // 2 * factor)
        - (len(read) * factor // 2 - len(read) // 2 * factor)
    )
    first, end = max(kept.start * factor, origin), min(kept.stop * factor, origin + len(read) * factor)
    return slice(first, end), slice(first - origin, end - origin)
