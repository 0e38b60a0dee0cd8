"""Images too large for memory, in overlapping tiles that share one normalization."""

import math
from dataclasses import replace
from itertools import product
from pathlib import Path

import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor

from torchsar.errors import InputError
from torchsar.formats.image_file import ImageFile
from torchsar.geometry import Grid
from torchsar.linalg import squared_magnitude
from torchsar.measurements.grids import grid_for_image
from torchsar.measurements.images import ImageMeasurement, point_gain, steady_side
from torchsar.measurements.levels import Levels
from torchsar.measurements.options import ImagingOptions
from torchsar.measurements.windows import read_tile, window_of
from torchsar.methods.base import Method, SolutionOnGrid
from torchsar.pipeline.team import Team
from torchsar.pipeline.tile_stores import TilesInMemory, TilesOnDisk
from torchsar.settings import Settings
from torchsar.solvers import Solution
from torchsar.solvers.driver import part_of

_LARGEST_WHOLE = 2048**2  # pixels of the grid
_SIZE = 512
_SMALL_OVERLAP, _SMALLEST_CORE = 32, 32


class Tiles(Settings):
    """How to cut a formed image."""

    size: PositiveInt | None = None
    """The side of a tile in the image's pixels, overlap included; null for 512 if the grid exceeds 2048×2048."""
    overlap: NonNegativeInt = 48
    """The pixels on each side of a tile that are solved and then dropped."""

    def apply_to(self, image: ImageFile, options: ImagingOptions) -> bool:
        """Whether this image is to be tiled."""
        grid, window = grid_for_image(image.grid, options.request)
        size = self.fitted_to(image, options).size
        return math.prod(grid.shape) > _LARGEST_WHOLE if size is None else max(window.shape) > size

    def fitted_to(self, image: ImageFile, options: ImagingOptions) -> "Tiles":
        """These tiles, or smaller ones if the band would not hold still over them."""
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
        self, method: Method, whole: ImageFile, options: ImagingOptions, scratch: Path | None, team: Team
    ) -> SolutionOnGrid:
        """Solve tile by tile. With a `scratch` folder the results go to files there, and a second call resumes."""
        size, (grid, window) = self.size or _SIZE, grid_for_image(whole.grid, options.request)
        factors, channels = self._refinement(size, grid, window), math.prod(whole.shape[:-2])
        tile = Grid([min(size, n) * factor for n, factor in zip(window.shape, factors, strict=True)], grid.spacing)
        options.require_room(tile, channels * method.working_images())
        image = window_of(whole, window)
        levels = Levels.of_file(image, options.like)

        middle = [range((count - min(size, count)) // 2, (count + min(size, count)) // 2) for count in window.shape]
        sample = _measure(image, middle, tile, options.like, levels)
        run = self, method.name, dict(method), grid, image.bands, [each.tolist() for each in levels], options.like.dtype
        store = (
            TilesInMemory(grid, options, channels)
            if scratch is None
            else TilesOnDisk(grid, scratch, channels, repr(run), team)
        )
        method, choice = method.choose_weight(replace(sample, seed=options.seed), None)

        tiles = list(product(*(self._spans(count, size) for count in window.shape)))
        ours = [index for index in range(len(tiles)) if team.takes(index)]
        for done, index in enumerate(ours):
            if index not in store.outcomes:
                measurement = _measure(image, [read for read, _ in tiles[index]], tile, options.like, levels)
                solution = method.form_image(measurement, part_of(options.progress, done, len(ours)))
                solution = measurement.blanked(solution)
                maps = {"image": solution.image, "power": method.power(solution), **solution.extras}
                maps["matched"] = squared_magnitude(measurement.reference.detach())
                target, source = zip(*map(_placement, tiles[index], factors, window.shape), strict=True)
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
        return SolutionOnGrid(Solution(pixels, status, iterations, {}, extras), power, grid, matched)

    def _refinement(self, size: int, grid: Grid, window: Grid) -> list[int]:
        """The grid's pixels for each of the image's, along rows and columns, if these tiles can be made."""
        if size <= 2 * self.overlap:
            raise InputError(f"tiles.size={size} must be more than twice tiles.overlap={self.overlap}")
        if any(fine % coarse for fine, coarse in zip(grid.shape, window.shape, strict=True)):
            raise InputError("a tiled image can be refined by whole factors only; set grid.spacing to such a fraction")
        return [fine // coarse for fine, coarse in zip(grid.shape, window.shape, strict=True)]

    def _spans(self, count: int, size: int) -> list[tuple[range, range]]:
        """Along one axis, the pixels that each tile reads and those that it keeps."""
        if count <= size:
            return [(range(count), range(count))]
        core = size - 2 * self.overlap
        return [
            (range(at - self.overlap, at - self.overlap + size), range(at, min(at + core, count)))
            for at in range(0, count, core)
        ]


def _placement(span: tuple[range, range], factor: int, count: int) -> tuple[slice, slice]:
    """Where a tile's kept pixels lie on the grid and in the tile. Refining keeps each one's middle pixel in place."""
    read, kept = span
    origin = (
        read.start * factor
        + (count * factor // 2 - count // 2 * factor)
        - (len(read) * factor // 2 - len(read) // 2 * factor)
    )
    first, end = max(kept.start * factor, origin), min(kept.stop * factor, origin + len(read) * factor)
    return slice(first, end), slice(first - origin, end - origin)


def _measure(image: ImageFile, spans: list[range], tile: Grid, like: Tensor, levels: Levels) -> ImageMeasurement:
    """A tile, on the whole image's scale."""
    assert image.bands is not None
    pixels = read_tile(image, spans)
    measurement = ImageMeasurement.of(pixels, tile, like, levels)
    factor = point_gain(pixels.bands, pixels.samples.shape) / point_gain(image.bands, image.shape)
    return replace(measurement, samples=factor * measurement.samples)
