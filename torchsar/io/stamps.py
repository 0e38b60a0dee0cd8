"""Telling whether the files of an input are still what they were."""

import hashlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from torchsar.core.errors import InputError


class Stamp(NamedTuple):
    """What the file system says of a file. A missing one has the size −1."""

    path: str
    size: int
    modified: int
    """In nanoseconds."""

    @classmethod
    def of(cls, file: Path) -> "Stamp":
        try:
            status = file.stat()
        except FileNotFoundError:
            return cls(str(file.absolute()), -1, 0)
        return cls(str(file.absolute()), status.st_size, status.st_mtime_ns)


def watch(files: Iterable[Path]) -> Callable[[], None]:
    """A check that raises once any of the files has been written to, replaced or removed."""

    def state(file: Path) -> tuple[object, ...]:
        stamp = Stamp.of(file)  # a copy can keep the size and that time, but not the time of its own making
        return (stamp, file.stat().st_ino, file.stat().st_ctime_ns) if stamp.size >= 0 else (stamp,)

    states = {file.absolute(): state(file) for file in files}

    def check() -> None:
        for file, first in states.items():
            if state(file) != first:
                raise InputError(f"{file.name} was changed or replaced while it was being read; run again")

    return check


def content_digest(files: Iterable[Path]) -> str:
    """Stands for what is in the files, wherever they are."""
    digest = hashlib.sha256()
    for file in files:
        with file.open("rb") as opened:
            digest.update(hashlib.file_digest(opened, "sha256").digest())
    return digest.hexdigest()[:16]
