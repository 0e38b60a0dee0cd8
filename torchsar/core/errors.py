"""The error and the warning that torchsar raises."""

import os
import traceback
from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from importlib.util import find_spec
from numbers import Integral


class InputError(ValueError):
    """A file, array or setting that cannot be used. The message names it, the cause and the remedy."""


class ModelWarning(UserWarning):
    """The work goes on, but the data or the grid strain the measurement model."""


class ConvergenceWarning(UserWarning):
    """An implicit gradient was taken where a solve had not converged."""


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`, with the nearest one suggested."""
    choices = list(choices)
    nearest = get_close_matches(str(name), choices, n=1)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    return InputError(f"unknown {kind} {name!r}{hint}; choose from: {', '.join(choices)}")


def require_count(name: str, value: object, least: int = 1) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def require_flag(name: str, value: object) -> bool:
    """`value` as a bool. Text is refused, since "no" and "false" would count as true."""
    if isinstance(value, str):
        raise InputError(f"{name} must be True or False, got the text {value!r}")
    return bool(value)


def require_extra(module: str, extra: str, purpose: str) -> None:
    """Raise unless an optional dependency is installed, and loads."""
    if find_spec(module) is None:
        raise missing_extra(extra, purpose)
    try:
        import_module(module)
    except Exception as error:  # one that was built for another NumPy raises a ValueError
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise InputError(
            f"{purpose} needs {module}, which is installed but does not load ({cause}); run: pip install -U {module}"
        ) from error


def missing_extra(extra: str, purpose: str) -> InputError:
    """The error for an optional dependency that is not installed."""
    return InputError(f"{purpose} needs the '{extra}' extra; in a clone of torchsar, run: pip install \".[{extra}]\"")


def explain(error: BaseException) -> str | None:
    """The message for an error that the user can act on; None for a bug, which keeps its traceback."""
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{error.filename}: {error.strerror[0].lower()}{error.strerror[1:]}"
    if isinstance(error, InputError | OSError):
        return str(error)
    if isinstance(error, MemoryError) or any(text in str(error) for text in ("out of memory", "can't allocate memory")):
        return "out of memory; set a smaller grid.shape or a larger grid.spacing"
    return None


def in_a_line(error: Exception) -> str:
    """For a failure that does not end the command. With TORCHSAR_DEBUG set, its traceback is printed."""
    if os.environ.get("TORCHSAR_DEBUG"):
        traceback.print_exception(error)
    return explain(error) or traceback.format_exception_only(error)[-1].strip()
