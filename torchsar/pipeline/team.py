"""Processes that share one job, as under torchrun."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

import torch.distributed as distributed

from torchsar.errors import InputError

_PATIENCE = timedelta(days=7)  # one process may have a far larger file than another


class _TeammateError(InputError):
    """Another process failed, and all have been told."""


class _Failure(NamedTuple):
    message: str


@dataclass(frozen=True)
class Team:
    """This process is number `rank` of `size`."""

    rank: int = 0
    size: int = 1

    def takes(self, index: int) -> bool:
        """Whether the piece of work with this number is this process's."""
        return index % self.size == self.rank

    def gather(self, value: Any = None) -> list[Any]:
        """Wait for the others, and return each one's value. Raises if one of them failed instead."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        distributed.all_gather_object(values, value)
        for rank, each in enumerate(values):
            if isinstance(each, _Failure) and not isinstance(value, _Failure):
                raise _TeammateError(f"process {rank} failed: {each.message}")
        return values


@contextmanager
def joined() -> Iterator[Team]:
    """The processes that torchrun started, or this one alone. If one fails, none is left waiting for it."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Team()
        return
    distributed.init_process_group("gloo", timeout=_PATIENCE)
    team = Team(distributed.get_rank(), distributed.get_world_size())
    try:
        yield team
        team.gather()
    except Exception as error:
        if not isinstance(error, _TeammateError):
            team.gather(_Failure(str(error)))
        raise
    finally:
        distributed.destroy_process_group()


@dataclass(frozen=True)
class SharedFolder:
    """A scratch folder in which each process of a team puts its own share of the tiles."""

    path: Path
    team: Team

    def __fspath__(self) -> str:
        return str(self.path)
