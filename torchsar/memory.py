"""Measuring memory, and refusing work that cannot fit before the system kills the process for it."""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import torch

from torchsar.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's names for them
_LARGEST_BLOCK = 2**25  # bytes that glibc will take from its heap at once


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


@contextmanager
def keeping_freed_memory() -> Iterator[None]:
    """In here glibc keeps its heap: mapping it again for each temporary image takes a quarter of a large solve.

    Afterwards its limits are those that it reaches by itself. Limits that the user set are left alone.
    """

    def trim_beyond(size: int) -> None:
        if not any(name.startswith(("MALLOC_TRIM", "MALLOC_MMAP", "GLIBC_TUNABLES")) for name in os.environ):
            with suppress(OSError, AttributeError):
                ctypes.CDLL("libc.so.6").mallopt(_MMAP_THRESHOLD, _LARGEST_BLOCK)
                ctypes.CDLL("libc.so.6").mallopt(_TRIM_THRESHOLD, size)

    trim_beyond(2**31 - 1)
    try:
        yield
    finally:
        trim_beyond(2 * _LARGEST_BLOCK)


class PeakMemory:
    """Within a `with` block, the most `bytes` in use beyond those at its start: sampled on the CPU, exact on CUDA."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.bytes = device, 0

    def __enter__(self) -> "PeakMemory":
        self._ended, self._thread = threading.Event(), threading.Thread(target=self._watch, daemon=True)
        if self.device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(self.device)
        release_freed_memory()  # which would hide the new use
        self._start = self._used()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._thread.join()

    def _used(self) -> int:
        if self.device.type == "cuda":
            return torch.cuda.max_memory_allocated(self.device)
        return psutil.Process().memory_info().rss

    def _watch(self) -> None:
        while not self._ended.wait(0.01):
            self.bytes = max(self.bytes, self._used() - self._start)
        self.bytes = max(self.bytes, self._used() - self._start)
