"""Under `torch.autocast` the physics keeps its precision, and only networks narrow."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")
Autocasts = tuple[tuple[str, torch.dtype], ...]
"""Each type of device for which autocast is on, with its precision."""

_DEVICE_TYPES = ("cpu", "cuda", "mps", "xpu")
_suspended: ContextVar[Autocasts] = ContextVar("suspended", default=())


def in_full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """`function` with the caller's autocast suspended, until `for_network` resumes it."""

    @wraps(function)
    def wrapped(*arguments: P.args, **keywords: P.kwargs) -> T:
        if not (active := _active()):
            return function(*arguments, **keywords)
        with ExitStack() as stack:
            stack.enter_context(_suspending(active))
            for kind, _ in active:
                stack.enter_context(torch.autocast(kind, enabled=False))
            return function(*arguments, **keywords)

    return wrapped


@contextmanager
def for_network() -> Iterator[None]:
    """In here, an autocast that was suspended holds again."""
    with ExitStack() as stack:
        for kind, dtype in _suspended.get():
            stack.enter_context(torch.autocast(kind, dtype))
        yield


def with_present_autocast(function: Callable[[], T]) -> Callable[[], T]:
    """For a function that runs again in the backward pass, whose networks must narrow as they do now."""
    return _suspending(_suspended.get())(function)


@contextmanager
def _suspending(autocasts: Autocasts) -> Iterator[None]:
    token = _suspended.set(autocasts)
    try:
        yield
    finally:
        _suspended.reset(token)


def _active() -> Autocasts:
    if torch.compiler.is_compiling():
        return ()
    kinds = (*_DEVICE_TYPES, torch._C._get_privateuse1_backend_name())
    on = (kind for kind in kinds if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind))
    return tuple((kind, torch.get_autocast_dtype(kind)) for kind in on)
