"""How every loop is compiled."""

from collections.abc import Callable
from typing import Any

import numba

IS_DISABLED = bool(getattr(numba.config, "DISABLE_JIT", False))
_OPTIONS: dict[str, Any] = {
    "no_cfunc_wrapper": True,
    "nogil": True,
    "_nrt": False,  # no loop allocates, so none needs to count references
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz", "afn"},  # but NaN stays NaN, for the solvers to report
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compiled at its first call, and kept on disk if there is a folder to write in."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Any:
    """For kernels alone to call."""
    options: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True, **_OPTIONS}
    return numba.njit(**options)(function)


@helper
def share(count: int, part: int, parts: int) -> range:
    """This part's run of `range(count)`."""
    return range(count * part // parts, count * (part + 1) // parts)
