"""The folders that a command makes unasked: a new one for its output, and one where its tiles wait."""

import json
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import count
from pathlib import Path

from torchsar.core.errors import InputError
from torchsar.io.stamps import Stamp
from torchsar.io.writers.folder import replace_file, require_writable
from torchsar.io.writers.scratch import is_abandoned, is_of_this_machine, owned_name, remove_abandoned, shortened

OUTPUTS = Path("outputs")
_OWNER, _INPUTS = ".owner-", ".inputs.json"
_TILES = re.compile(r"(\..*)?\.tiles-[0-9a-f]{12}(_\d+)?", re.DOTALL)


@contextmanager
def new_folder() -> Iterator[Path]:
    """One under `outputs` that no other run has, or will take. It goes again if nothing is written to it."""
    require_writable(OUTPUTS, overwrite=True)
    for earlier in OUTPUTS.glob("????-??-??_??-??-??*"):
        if remove_abandoned(earlier, _OWNER) | remove_abandoned(earlier):
            _remove_if_empty(earlier)
    stamp, had_outputs = datetime.now().strftime("%Y-%m-%d_%H-%M-%S"), OUTPUTS.exists()
    for number in count():
        folder = OUTPUTS / (f"{stamp}_{number}" if number else stamp)
        with suppress(FileExistsError, FileNotFoundError):  # another run was first, or has just removed `outputs`
            folder.mkdir(parents=True)
            break
    (mark := folder / owned_name(_OWNER)).touch()
    try:
        yield folder
    finally:
        mark.unlink(missing_ok=True)
        for each in (folder,) if had_outputs else (folder, OUTPUTS):
            _remove_if_empty(each)


def tile_folder(output: Path, is_named: bool, run: str) -> Path:
    """Beside the output. A folder that was not named is new each time, so it is no part of the name or of the place."""
    output = output.absolute()
    if is_named:
        return output.with_name(f".{shortened(output.name, spare=20)}.tiles-{run}")
    root = OUTPUTS.absolute()
    candidates = (root / (f".tiles-{run}_{number}" if number else f".tiles-{run}") for number in count())
    return (
        next(each for each in candidates if not _is_in_use(each))
        if root in output.parents
        else output.with_name(f".tiles-{run}")
    )


@contextmanager
def holding_tiles(folder: Path, stamps: Sequence[Stamp]) -> Iterator[None]:
    """Keep other runs out of a `tile_folder`, and remove it once the block has succeeded."""
    if _is_in_use(folder):
        raise InputError(f"another run is writing the same tiles to {folder}; wait for it, or choose another output")
    replace_file(folder / _INPUTS, json.dumps(stamps).encode())
    (mark := folder / owned_name(_OWNER)).touch()
    try:
        yield
    finally:
        mark.unlink(missing_ok=True)
        if [each.name for each in folder.glob("*")] == [_INPUTS]:
            shutil.rmtree(folder)
    shutil.rmtree(folder, ignore_errors=True)


def clear_old_tiles(own: Path) -> list[Path]:
    """Remove the tile folders beside this one that are for the same output, or of files that have changed.

    Those that are left can still be resumed, and are returned.
    """
    left, output = [], own.name.rpartition(".tiles-")[0]
    for folder in (
        each for each in own.parent.glob(".*tiles-*") if _TILES.fullmatch(each.name) and not _is_in_use(each)
    ):
        if (output and folder.name.rpartition(".tiles-")[0] == output) or _has_lost_its_inputs(folder):
            shutil.rmtree(folder, ignore_errors=True)
        elif folder.name.startswith(".tiles-"):
            left.append(folder)
    return left


def _is_in_use(folder: Path) -> bool:
    """By a live process on this machine. One on another is taken for killed, as a job that was queued again is."""
    with suppress(OSError):
        return any(is_of_this_machine(mark) and not is_abandoned(mark) for mark in folder.glob(f"{_OWNER}*"))
    return False


def _has_lost_its_inputs(folder: Path) -> bool:
    with suppress(OSError, ValueError, TypeError):
        stamps = [Stamp(*each) for each in json.loads((folder / _INPUTS).read_bytes())]
        is_elsewhere = any(
            not is_of_this_machine(mark) and not is_abandoned(mark) for mark in folder.glob(f"{_OWNER}*")
        )
        return not is_elsewhere and any(Stamp.of(Path(each.path)) != each for each in stamps)
    return False


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
