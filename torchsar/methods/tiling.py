"""Images too large for memory, in overlapping tiles that share one normalization."""

import json
import math
import shutil
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor

from torchsar.data import Band, ComplexImage
from torchsar.errors import InputError
from torchsar.formats.image_file import ImageFile
from torchsar.formats.output import replace_file
from torchsar.geometry import Grid
from torchsar.linalg import squared_magnitude
from torchsar.linalg.complex import cis, wrap
from torchsar.methods.base import Method
from torchsar.methods.grids import grid_for_image
from torchsar.methods.measurement import ImageMeasurement, Levels, point_gain
from torchsar.methods.setup import Imaged, Setup, part_of, window_of
from torchsar.operators.storage import matching
from torchsar.settings import Settings
from torchsar.solvers import Solution

_LARGEST_WHOLE = 2048**2  # pixels of the grid
_SIZE = 512
_STRIP_PIXELS = 2**22
_JOURNAL = "tiles.jsonl"


class Tiles(Settings):
    """How to cut a formed image."""

    size: PositiveInt | None = None
    """The side of a tile in the image's pixels, overlap included; null for 512 if the grid exceeds 2048×2048."""
    overlap: NonNegativeInt = 48
    """The pixels on each side of a tile that are solved and then dropped."""

    def apply_to(self, image: ImageFile, setup: Setup) -> bool:
        """Whether this image is to be tiled."""
        grid, window = grid_for_image(image.grid, setup.request)
        return math.prod(grid.shape) > _LARGEST_WHOLE if self.size is None else max(window.shape) > self.size

    def run(self, method: Method, whole: ImageFile, setup: Setup, scratch: Path | None) -> Imaged:
        """Solve tile by tile. With a `scratch` folder the results go to files there, and a second call resumes."""
        size, (grid, window) = self.size or _SIZE, grid_for_image(whole.grid, setup.request)
        if size <= 2 * self.overlap:
            raise InputError(f"tiles.size={size} must be more than twice tiles.overlap={self.overlap}")
        if any(fine % coarse for fine, coarse in zip(grid.shape, window.shape, strict=True)):
            raise InputError("a tiled image can be refined by whole factors only; set grid.spacing to such a fraction")
        factors = [fine // coarse for fine, coarse in zip(grid.shape, window.shape, strict=True)]
        channels = math.prod(whole.shape[:-2])
        tile = Grid(
            [min(size, count) * factor for count, factor in zip(window.shape, factors, strict=True)], grid.spacing
        )
        setup.require_room(tile, channels * method.working_images())
        image = window_of(whole, window)
        levels = _levels(image, setup.like)

        tiles = list(product(*(self._spans(count, size) for count in window.shape)))
        middle = [range((count - min(size, count)) // 2, (count + min(size, count)) // 2) for count in window.shape]
        sample = _measure(image, middle, tile, setup.like, levels)
        run = repr(
            (
                self,
                method.name,
                dict(method),
                grid,
                image.bands,
                [each.tolist() for each in levels],
                sample.samples.dtype,
            )
        )
        store = _Memory(grid, setup, channels) if scratch is None else _Files(grid, scratch, channels, run)
        method, chosen = method.settled(replace(sample, seed=setup.seed), None)
        for index, spans in enumerate(tiles):
            if index < len(store.outcomes):
                continue
            measurement = _measure(image, [read for read, _ in spans], tile, setup.like, levels)
            solution = method.apply(measurement, part_of(setup.progress, index, len(tiles)))
            maps = {"image": solution.image, "power": method.power(solution), **solution.extras}
            maps["matched"] = squared_magnitude(measurement.reference.detach())
            target, source = zip(*map(_placement, spans, factors, window.shape), strict=True)
            kept = {name: each[..., *source] for name, each in maps.items() if each.shape[-2:] == tile.shape}
            store.put(target, kept, [solution.status.tolist(), solution.iterations.tolist()])
            if setup.progress:
                setup.progress(index + 1, len(tiles))

        maps = store.maps()
        status, iterations = torch.tensor(store.outcomes, device="cpu").amax(0)
        pixels, power, matched = (maps.pop(name) for name in ("image", "power", "matched"))
        return Imaged(Solution(pixels, status, iterations, {}, maps | chosen), power, grid, matched)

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
    pixels = _read_wrapped(image, spans)
    measurement = ImageMeasurement.of(pixels, tile, like, levels)
    factor = point_gain(pixels.bands, pixels.samples.shape) / point_gain(image.bands, image.shape)
    return replace(measurement, samples=factor * measurement.samples)


def _read_wrapped(image: ImageFile, spans: list[range]) -> ComplexImage:
    """A tile that wraps around the image's edges, as the untiled model does."""
    assert image.bands is not None
    down, across = (list(_pieces(span, count)) for span, count in zip(spans, image.shape[-2:], strict=True))
    strips = [torch.cat([image.cut(rows, columns).load().samples for columns in across], -1) for rows in down]
    shifts = (
        span.start + len(span) // 2 - count // 2 for span, count in zip(spans[::-1], image.shape[::-1], strict=False)
    )
    along_x, along_y = map(Band.shifted, image.bands, shifts)
    pixels = torch.cat(strips, -2)
    for axis, band, span, count in zip((-2, -1), image.bands[::-1], spans, image.shape[-2:], strict=True):
        if band.drift:  # what wraps around must continue this side's chirp
            places = torch.tensor(span, dtype=torch.float64, device="cpu")
            turn = math.pi * band.drift * ((places - count // 2) ** 2 - (places % count - count // 2) ** 2)
            pixels = (pixels.movedim(axis, -1) * matching(cis(wrap(turn)), pixels)).movedim(-1, axis)
    return ComplexImage(pixels, image.spacing, (along_x, along_y))


def _pieces(span: range, count: int) -> Iterator[slice]:
    for turn in range(span.start // count, (span.stop - 1) // count + 1):
        yield slice(max(span.start - turn * count, 0), min(span.stop - turn * count, count))


def _levels(image: ImageFile, like: Tensor) -> Levels:
    """What `Levels.of_image` gives for the whole image, from a strip at a time."""
    rows, columns = image.shape[-2:]
    stride, height, peaks, sampled = Levels.stride(rows * columns), max(1, _STRIP_PIXELS // columns), [], []
    for top in range(0, rows, height):
        magnitudes = image.cut(slice(top, top + height), slice(None)).load().samples.to(like).abs().flatten(-2)
        peaks.append(magnitudes.amax(-1))
        sampled.append(magnitudes[..., -top * columns % stride :: stride].clone())
    return Levels.of(torch.stack(peaks).amax(0), torch.cat(sampled, -1))


class _Memory:
    def __init__(self, grid: Grid, setup: Setup, channels: int) -> None:
        setup.require_room(grid, 3 * channels)
        self.shape = grid.shape
        self.arrays: dict[str, Tensor] = {}
        self.outcomes: list[list] = []

    def put(self, place: tuple[Any, ...], maps: dict[str, Tensor], outcome: list) -> None:
        for name, tile in maps.items():
            if name not in self.arrays:
                self.arrays[name] = tile.new_zeros(*tile.shape[:-2], *self.shape)
            self.arrays[name][..., *place] = tile
        self.outcomes.append(outcome)

    def maps(self) -> dict[str, Tensor]:
        return dict(self.arrays)


class _Files:
    """One .npy file per map, and a journal that gains a line once a tile is safely in them."""

    def __init__(self, grid: Grid, folder: Path, channels: int, run: str) -> None:
        self.shape, self.folder = grid.shape, folder
        folder.mkdir(parents=True, exist_ok=True)
        journal, label = folder / _JOURNAL, folder / "run.txt"
        if any(folder.iterdir()) and not (label.exists() and label.read_text(encoding="utf-8") == run):
            raise InputError(f"{folder} holds files that are not this run's tiles; give an empty scratch folder")
        replace_file(label, run.encode())
        lines = journal.read_text().split("\n")[:-1] if journal.exists() else []  # the last may be cut short
        journal.write_text("".join(f"{line}\n" for line in lines))
        self.outcomes = [json.loads(line) for line in lines]
        needed, free = 32 * channels * math.prod(grid.shape), shutil.disk_usage(folder).free
        if not lines and needed > free:
            raise InputError(
                f"a grid of {grid.shape[0]}×{grid.shape[1]} pixels needs {needed / 1e9:,.0f} GB of disk space"
            )

    def put(self, place: tuple[Any, ...], maps: dict[str, Tensor], outcome: list) -> None:
        for name, tile in maps.items():
            values, mode = tile.numpy(force=True), "r+" if self.outcomes else "w+"
            mapped = np.lib.format.open_memmap(
                self.folder / f"{name}.npy", mode, values.dtype, (*tile.shape[:-2], *self.shape)
            )
            mapped[..., *place] = values
        with (self.folder / _JOURNAL).open("a") as journal:
            journal.write(json.dumps(outcome) + "\n")
        self.outcomes.append(outcome)

    def maps(self) -> dict[str, Tensor]:
        """Mapped, so they take no memory until they are read."""
        return {file.stem: torch.from_numpy(np.load(file, mmap_mode="c")) for file in sorted(self.folder.glob("*.npy"))}
