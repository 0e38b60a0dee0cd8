"""What a command does with its process's memory: it tunes the allocator, and measures the peak."""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil
import torch

from torchsar.core.memory import release_freed_memory

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's names for them
_LARGEST_BLOCK = 2**25  # bytes that glibc will take from its heap at once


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
