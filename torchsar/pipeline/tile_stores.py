"""Where solved tiles are kept until the image is whole."""

import io
import math
import shutil
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsar.core.errors import InputError, ModelWarning
from torchsar.core.processes import ProcessGroup
from torchsar.geometry import Grid
from torchsar.io.decoding.pixels import read_window
from torchsar.io.writers.folder import naming_failed_writes, replace_file
from torchsar.io.writers.scratch import remove_abandoned
from torchsar.measurements.settings import MeasurementSettings

Target = tuple[slice, ...]
"""A tile's rows and columns on the grid."""


class Outcome(NamedTuple):
    """How a solve ended."""

    status: Tensor
    iterations: Tensor
    solver: str

    @classmethod
    def worst(cls, outcomes: Iterable["Outcome"]) -> "Outcome":
        statuses, iterations, solvers = zip(*outcomes, strict=True)
        return cls(torch.stack(statuses).cpu().amax(0), torch.stack(iterations).cpu().amax(0), solvers[-1])


class SolvedTile(NamedTuple):
    """What a tile contributes: `maps` that go to its `target`, and the `others` of its products."""

    target: Target
    maps: dict[str, Tensor]
    others: dict[str, Tensor]
    outcome: Outcome


Finished = tuple[dict[str, Tensor], Outcome, dict[str, Sequence[Tensor]]]
"""The whole maps, the worst outcome, and each other product of the tiles that gave it."""


class TilesInMemory:
    """Whole maps that are filled tile by tile."""

    def __init__(self, grid: Grid, settings: MeasurementSettings, channels: int) -> None:
        settings.require_room(grid, 3 * channels)
        self.shape = grid.shape
        self.maps: dict[str, Tensor] = {}
        self.others: dict[str, list[Tensor]] = {}
        self.outcomes: list[Outcome] = []

    def has(self, index: int) -> bool:
        return False

    def put(self, index: int, tile: SolvedTile) -> None:
        for name, values in tile.maps.items():
            if name not in self.maps:
                self.maps[name] = values.new_zeros(*values.shape[:-2], *self.shape)
            self.maps[name][..., tile.target[0], tile.target[1]] = values
        for name, values in tile.others.items():
            self.others.setdefault(name, []).append(values)
        self.outcomes.append(tile.outcome)

    def finish(self, ours: Sequence[int]) -> Finished:
        return dict(self.maps), Outcome.worst(self.outcomes), dict(self.others)

    def allocate(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        return like.new_empty(shape)


class _StoredPieces(Sequence[Tensor]):
    """One product of each tile, read when it is asked for."""

    def __init__(self, field: str, records: list[Path]) -> None:
        self.field, self.records = field, records

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, index: Any) -> Any:
        with np.load(self.records[index]) as record:
            return torch.from_numpy(record[self.field])


class TilesOnDisk:
    """One .npy file per map. Once a tile is in them, a record holds checksums, its outcome and its other products.

    A folder that holds the tiles of another `run` is refused, unless it `may_be_cleared`.
    """

    def __init__(
        self, grid: Grid, folder: Path, channels: int, run: str, group: ProcessGroup, may_be_cleared: bool = False
    ) -> None:
        self.shape, self.folder, self.group = grid.shape, folder, group
        if group.rank == 0:
            self._claim(run, 32 * channels * math.prod(grid.shape), may_be_cleared)
        group.gather()

    def has(self, index: int) -> bool:
        """Whether the tile's record is whole, and the maps still hold what it wrote to them."""
        try:
            with zipfile.ZipFile(self._record(index)) as archive, np.load(self._record(index)) as record:
                target = tuple(slice(*each) for each in record["target"].tolist())
                sums = {name.removeprefix("crc."): int(record[name]) for name in record if name.startswith("crc.")}
                is_whole = archive.testzip() is None and record["index"] == index
            return is_whole and all(_crc(read_part(self.folder, name, target)) == each for name, each in sums.items())
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return False

    def put(self, index: int, tile: SolvedTile) -> None:
        arrays: dict[str, Any] = {"index": index, "target": [(part.start, part.stop) for part in tile.target]}
        for name, values in tile.maps.items():
            with naming_failed_writes(partial(self.folder.joinpath, f"{name}.npy")):
                _write_part(self.folder / f"{name}.npy", self.shape, tile.target, values.numpy(force=True))
            arrays[f"crc.{name}"] = _crc(values)
        status, iterations, solver = tile.outcome
        fields = {"status": status, "iterations": iterations} | {
            f"extras.{name}": each for name, each in tile.others.items()
        }
        arrays |= {name: each.numpy(force=True) for name, each in fields.items()}
        np.savez(content := io.BytesIO(), solver=solver, **arrays)
        replace_file(self._record(index), content.getvalue())

    def finish(self, ours: Sequence[int]) -> Finished:
        """Wait for the other processes. The maps are mapped, so they take no memory until they are read."""
        if lost := sum(not self.has(index) for index in ours):
            raise InputError(
                f"{lost} tiles in {self.folder} were changed or removed during the run; run again to redo them"
            )
        self.group.gather()
        maps = {file.stem: torch.from_numpy(np.load(file, mmap_mode="c")) for file in sorted(self.folder.glob("*.npy"))}
        outcomes, holders = [], dict[str, list[Path]]()
        for path in finished_tiles(self.folder):
            with np.load(path) as record:
                status, iterations = (torch.from_numpy(record[name]) for name in ("status", "iterations"))
                outcomes.append(Outcome(status, iterations, str(record["solver"])))
                for field in record:
                    holders.setdefault(field, []).append(path)
        self.group.gather()  # only now may the first process remove the folder, so only it joins the other products
        fields = [field for field in holders if field.startswith("extras.") and self.group.rank == 0]
        pieces = {field.removeprefix("extras."): _StoredPieces(field, holders[field]) for field in fields}
        return maps, Outcome.worst(outcomes), dict(pieces)

    def allocate(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        if not math.prod(shape):  # an empty file cannot be mapped
            return like.new_empty(shape)
        with tempfile.TemporaryFile(dir=self.folder) as file:
            return torch.from_numpy(np.memmap(file, like.numpy().dtype, "w+", shape=shape))

    def _record(self, index: int) -> Path:
        return self.folder / f"tile-{index:07}.npz"

    def _claim(self, run: str, needed: int, may_be_cleared: bool) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        remove_abandoned(self.folder)
        label, files = (
            self.folder / "run.txt",
            [each for each in self.folder.iterdir() if not each.name.startswith(".")],
        )
        if files and not (label.exists() and label.read_bytes() == run.encode()):
            if not may_be_cleared:
                raise InputError(
                    f"{self.folder} holds files that are not this run's tiles; give an empty scratch folder"
                )
            warnings.warn(
                "the tiles of the earlier run are not of these data, so all are done again", ModelWarning, stacklevel=2
            )
            for file in files:
                file.unlink()
        replace_file(label, run.encode())
        if not finished_tiles(self.folder) and needed > shutil.disk_usage(self.folder).free:
            raise InputError("a grid of {}×{} pixels needs {:,.0f} GB of disk space".format(*self.shape, needed / 1e9))


def finished_tiles(folder: Path) -> list[Path]:
    """The records in a scratch folder, in the order of their tiles."""
    return sorted(folder.glob("tile-*.npz"))


def read_part(folder: Path, name: str, target: Target) -> Tensor:
    """A copy of some rows and columns of a map on disk."""
    mapped = np.load(folder / f"{name}.npy", mmap_mode="r")
    return torch.from_numpy(read_window(mapped.filename, mapped.offset, mapped.dtype, mapped.shape, (..., *target)))


def _crc(values: Tensor) -> int:
    return zlib.crc32(values.numpy(force=True).tobytes())


def _write_part(path: Path, shape: tuple[int, ...], target: Target, values: np.ndarray) -> None:
    """Any process may be the first to write, and none touches a byte of another's tiles, as a mapping's pages would."""
    whole, header = (*values.shape[:-2], *shape), io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": values.dtype.str, "fortran_order": False, "shape": whole})
    path.touch()
    with path.open("r+b", buffering=0) as file:
        start = file.write(header.getvalue())
        file.truncate(start + math.prod(whole) * values.itemsize)
        for layer, lines in enumerate(values.reshape(-1, *values.shape[-2:])):
            for row, line in enumerate(lines, layer * shape[0] + target[0].start):
                file.seek(start + (row * shape[1] + target[1].start) * values.itemsize)
                file.write(line.tobytes())
