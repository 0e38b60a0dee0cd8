"""Where solved tiles are kept until the image is whole."""

import io
import json
import math
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsar.errors import InputError
from torchsar.formats.image_file import read_window
from torchsar.geometry import Grid
from torchsar.measurements.options import ImagingOptions
from torchsar.output.folder import replace_file
from torchsar.pipeline.team import Team

Place = tuple[slice, ...]
"""A tile's rows and columns."""
Outcome = list
"""A tile's status and its number of iterations."""


class TilesInMemory:
    """Whole maps that are filled tile by tile."""

    def __init__(self, grid: Grid, options: ImagingOptions, channels: int) -> None:
        options.require_room(grid, 3 * channels)
        self.shape = grid.shape
        self.arrays: dict[str, Tensor] = {}
        self.outcomes: dict[int, Outcome] = {}

    def put(self, index: int, place: Place, maps: dict[str, Tensor], outcome: Outcome) -> None:
        for name, tile in maps.items():
            if name not in self.arrays:
                self.arrays[name] = tile.new_zeros(*tile.shape[:-2], *self.shape)
            self.arrays[name][..., place[0], place[1]] = tile
        self.outcomes[index] = outcome

    def finish(self) -> dict[str, Tensor]:
        return dict(self.arrays)


class TilesOnDisk:
    """One .npy file per map, and for each process a journal that gains a line once a tile is safely in them."""

    def __init__(self, grid: Grid, folder: Path, channels: int, run: str, team: Team) -> None:
        self.shape, self.folder, self.team = grid.shape, folder, team
        if team.rank == 0:
            self._claim(run, 32 * channels * math.prod(grid.shape))
        team.gather()
        self.outcomes = finished_tiles(self.folder)

    def put(self, index: int, place: Place, maps: dict[str, Tensor], outcome: Outcome) -> None:
        for name, tile in maps.items():
            _write_part(self.folder / f"{name}.npy", self.shape, place, tile.numpy(force=True))
        with (self.folder / f"tiles-{self.team.rank}.jsonl").open("a") as journal:
            journal.write(f"\n{json.dumps([*outcome, index])}\n")  # after a kill, the last line may have no end
        self.outcomes[index] = outcome

    def finish(self) -> dict[str, Tensor]:
        """Wait for the other processes. The maps are mapped, so they take no memory until they are read."""
        self.team.gather()
        self.outcomes = finished_tiles(self.folder)
        maps = {file.stem: torch.from_numpy(np.load(file, mmap_mode="c")) for file in sorted(self.folder.glob("*.npy"))}
        self.team.gather()  # only now may the first process remove the folder
        return maps

    def _claim(self, run: str, needed: int) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        label = self.folder / "run.txt"
        if any(self.folder.iterdir()) and not (label.exists() and label.read_text(encoding="utf-8") == run):
            raise InputError(f"{self.folder} holds files that are not this run's tiles; give an empty scratch folder")
        replace_file(label, run.encode())
        if not finished_tiles(self.folder) and needed > shutil.disk_usage(self.folder).free:
            raise InputError("a grid of {}×{} pixels needs {:,.0f} GB of disk space".format(*self.shape, needed / 1e9))


def finished_tiles(folder: Path) -> dict[int, Outcome]:
    """What the journals in a scratch folder record, by the tile's number."""
    outcomes = {}
    for journal in folder.glob("tiles*.jsonl"):
        for number, line in enumerate(journal.read_text().splitlines()):
            with suppress(ValueError):  # cut short
                status, iterations, *index = json.loads(line)
                outcomes[index[0] if index else number] = [status, iterations]  # the first release wrote no index
    return outcomes


def read_rows(folder: Path, name: str, rows: slice) -> Tensor:
    """A copy of some rows of a map on disk."""
    mapped = np.load(folder / f"{name}.npy", mmap_mode="r")
    return torch.from_numpy(
        read_window(mapped.filename, mapped.offset, mapped.dtype, mapped.shape, (..., rows, slice(None)))
    )


def _write_part(path: Path, shape: tuple[int, int], place: Place, values: np.ndarray) -> None:
    """Any process may be the first to write, and none touches a byte of another's tiles, as a mapping's pages would."""
    whole, header = (*values.shape[:-2], *shape), io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": values.dtype.str, "fortran_order": False, "shape": whole})
    path.touch()
    with path.open("r+b", buffering=0) as file:
        start = file.write(header.getvalue())
        file.truncate(start + math.prod(whole) * values.itemsize)
        for layer, lines in enumerate(values.reshape(-1, *values.shape[-2:])):
            for row, line in enumerate(lines, layer * shape[0] + place[0].start):
                file.seek(start + (row * shape[1] + place[1].start) * values.itemsize)
                file.write(line.tobytes())
