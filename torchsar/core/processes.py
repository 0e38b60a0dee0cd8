"""Processes that share one job, as under torchrun."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NamedTuple

import torch
import torch.distributed as distributed

from torchsar.core.errors import InputError

_TIMEOUT = timedelta(days=7)  # one process may have a far larger file than another


class _OtherProcessError(InputError):
    """Another process failed, and all have been told."""


class _Failure(NamedTuple):
    message: str


@dataclass(frozen=True)
class ProcessGroup:
    """This process is number `rank` of `size`."""

    rank: int = 0
    size: int = 1

    @classmethod
    def current(cls) -> "ProcessGroup":
        """The group that has been set up, by `joined` or by the user; else this process alone."""
        if distributed.is_available() and distributed.is_initialized():
            return cls(distributed.get_rank(), distributed.get_world_size())
        return cls()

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
                raise _OtherProcessError(f"process {rank} failed: {each.message}")
        return values


def process_count() -> int:
    """How many processes torchrun started; 1 without it."""
    return int(os.environ.get("WORLD_SIZE", "1"))


def own_device(device: torch.device) -> torch.device:
    """Under torchrun, this process's own GPU in place of any other."""
    if device.type != "cuda" or "LOCAL_RANK" not in os.environ:
        return device
    return torch.device("cuda", int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())


@contextmanager
def joined(gradients_on: torch.device | None = None) -> Iterator[ProcessGroup]:
    """The processes that torchrun started, or this one alone. If one fails, none is left waiting for it.

    Training names the device that its gradients are on. Its processes do not wait in `gather`, so a failure reaches
    them when the group is closed.
    """
    if process_count() == 1:
        yield ProcessGroup()
        return
    if on_gpu := gradients_on is not None and gradients_on.type == "cuda":
        torch.cuda.set_device(gradients_on)
    distributed.init_process_group("nccl" if on_gpu else "gloo", timeout=_TIMEOUT if gradients_on is None else None)
    group = ProcessGroup.current()
    try:
        yield group
        if gradients_on is None:
            group.gather()
    except Exception as error:
        if gradients_on is None and not isinstance(error, _OtherProcessError):
            group.gather(_Failure(str(error)))
        raise
    finally:
        distributed.destroy_process_group()
