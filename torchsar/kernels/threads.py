"""Runs a compiled loop on as many threads as torch uses."""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch

_FIRST_PROCESS = os.getpid()
_Worker = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def threads_for(size: int, per_thread: int = 2**15) -> int:
    """One for each `per_thread` entries, at most. A forked child that asked OpenMP for any would hang."""
    return min(torch.get_num_threads(), 1 + size // per_thread) if os.getpid() == _FIRST_PROCESS else 1


def in_parts(loop: Callable[..., Any], parts: int, *arguments: Any) -> list[Any]:
    """The results of `loop(part, parts, *arguments)` for each part, all run at once."""
    if parts == 1:
        return [loop(0, 1, *arguments)]
    waiting, results = iter(range(parts)), {}

    def work(_: object = None) -> None:
        for part in waiting:
            try:
                results[part] = loop(part, parts, *arguments)
            except BaseException as error:  # C would drop it
                results[part] = error

    if parallel := _openmp_parallel():
        parallel(_Worker(work), None, parts, 0)
    else:
        list(_own_pool().map(work, range(parts)))
    for result in results.values():
        if isinstance(result, BaseException):
            raise result
    if len(results) < parts:  # Ctrl-C fell between two statements of a worker
        raise KeyboardInterrupt
    return [results[part] for part in range(parts)]


@cache
def _openmp_parallel() -> Callable[..., None] | None:
    """Torch's OpenMP threads spin after their work, so a second pool would have to share the cores with them."""
    try:
        return ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None


@cache
def _own_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count())
