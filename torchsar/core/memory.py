"""Refusing work that cannot fit before the system kills the process for it."""

import ctypes
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil
import torch

from torchsar.core.errors import InputError

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# In version 2 and in version 1: the controller's folder, the limit, the use, and the part of that which can be dropped.
_CGROUP_FILES = (
    ("", "memory.max", "memory.current", "inactive_file|active_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file|total_active_file"),
)


def free_memory(device: torch.device | None = None) -> int:
    """Bytes that this process can still allocate on `device`."""
    if device is not None and device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available, *_room_in_cgroups(used.rss)]
    if hasattr(psutil, "RLIMIT_AS"):  # ulimit -v and -d
        limits = (process.rlimit(psutil.RLIMIT_AS)[0], used.vms), (process.rlimit(psutil.RLIMIT_DATA)[0], used.data)
        room += [limit - taken for limit, taken in limits if limit > 0]
    return max(min(room), 0)


def _room_in_cgroups(own_use: int) -> Iterator[int]:
    """Under the limit of a container or of a Slurm job, which all its processes share."""
    for folder, limit, (usage, droppable) in _cgroup_limits():
        try:
            cached = re.findall(rf"^(?:{droppable}) (\d+)", (folder / "memory.stat").read_text(), re.MULTILINE)
            yield limit - int((folder / usage).read_text()) + sum(map(int, cached))
        except (OSError, ValueError):
            yield limit - own_use


@cache
def _cgroup_limits() -> list[tuple[Path, int, tuple[str, str]]]:
    """Those of this process's group and of the groups above it, where they are less than the machine has."""
    groups, found = {"/"}, []
    with suppress(OSError):
        groups |= set(re.findall(r"^\d+:(?:[\w,]*memory[\w,]*)?:(/.*)$", _OWN_CGROUPS.read_text(), re.MULTILINE))
    for group in {each for path in map(PurePosixPath, groups) for each in (path, *path.parents)}:
        for controller, name, usage, droppable in _CGROUP_FILES:
            folder = _CGROUPS / controller / group.relative_to("/")
            with suppress(OSError, ValueError):  # no such file, or "max"
                if (limit := int((folder / name).read_text())) < psutil.virtual_memory().total:
                    found.append((folder, limit, (usage, droppable)))
    return found


def require_memory(size: float, what: str, remedy: str, device: torch.device | None = None) -> None:
    """Raise unless `size` bytes are free."""
    free = free_memory(device)
    if size > free:
        raise InputError(f"{what} needs about {size / 1e9:,.1f} GB of memory but {free / 1e9:.1f} GB is free; {remedy}")


def release_freed_memory() -> None:
    """Hand back to the system what the C library kept of freed memory, if that library is glibc."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
