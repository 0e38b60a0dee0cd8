"""Refusing work that cannot fit before the system kills the process for it."""

import ctypes
from contextlib import suppress
from pathlib import Path

import psutil
import torch

from torchsar.core.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def free_memory(device: torch.device | None = None) -> int:
    """Bytes that this process can still allocate on `device`."""
    if device is not None and device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available]
    for limit in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no such file, or "max"
            room.append(int(Path(limit).read_text()) - used.rss)
    if hasattr(psutil, "RLIMIT_AS") and (address_space := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room.append(address_space - used.vms)
    return min(room)


def require_memory(size: float, what: str, remedy: str, device: torch.device | None = None) -> None:
    """Raise unless `size` bytes are free."""
    free = free_memory(device)
    if size > free:
        raise InputError(f"{what} needs about {size / 1e9:,.1f} GB of memory but {free / 1e9:.1f} GB is free; {remedy}")


def release_freed_memory() -> None:
    """Hand back to the system what the C library kept of freed memory, if that library is glibc."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
