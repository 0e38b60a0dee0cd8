"""Where solved tiles are kept until the image is whole."""

import json
import math
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsar.errors import InputError
from torchsar.formats.image_file import read_window
from torchsar.geometry import Grid
from torchsar.measurements.options import ImagingOptions
from torchsar.output.folder import replace_file

_JOURNAL = "tiles.jsonl"
_OVERVIEW_PIXELS = 680


class TilesInMemory:
    """Whole maps that are filled tile by tile."""

    def __init__(self, grid: Grid, options: ImagingOptions, channels: int) -> None:
        options.require_room(grid, 3 * channels)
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


class TilesOnDisk:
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


def overview(folder: Path, grid: Grid) -> tuple[Grid, dict[str, Tensor]]:
    """The maps on disk at the size of a picture: of each block, the pixel that is brightest in the first channel."""
    (rows, columns), (dx, dy) = grid.shape, grid.spacing
    factor = -(-max(rows, columns) // _OVERVIEW_PIXELS)
    mapped = {file.stem: np.load(file, mmap_mode="r") for file in folder.glob("*.npy")}
    strips: dict[str, list[Tensor]] = {name: [] for name in mapped}
    for top in range(0, rows, factor):
        window = (..., slice(top, top + factor), slice(None))
        parts = {
            name: torch.from_numpy(read_window(each.filename, each.offset, each.dtype, each.shape, window))
            for name, each in mapped.items()
        }
        for name, part in parts.items():
            guide = parts["matched" if name == "matched" else "power"].reshape(-1, *part.shape[-2:])[:1]
            places = torch.nn.functional.max_pool2d_with_indices(guide, (factor, factor), ceil_mode=True)[1].flatten()
            strips[name].append(part.flatten(-2)[..., places])
    maps = {name: torch.stack(each, -2) for name, each in strips.items()}
    return Grid(maps["power"].shape[-2:], (dx * factor, dy * factor), grid.center), maps
