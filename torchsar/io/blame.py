"""One message for whatever goes wrong while a file is read, which says whether the file is at fault."""

import errno
import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from torchsar.core.errors import InputError
from torchsar.io.decoding.pixels import quiet
from torchsar.io.finding import PathLike

UNFORESEEN = "torchsar's reader did not foresee what it holds"
_PARSERS = (
    *("h5py", "jbpy", "json", "lxml", "numpy.lib", "rasterio", "sarkit", "sarpy", "scipy.io", "tifffile", "xml"),
    *("gzip", "zipfile", "zlib"),
)
_NOT_THE_FILES_FAULT = (errno.ENOSPC, errno.EIO, errno.EAGAIN)


@contextmanager
def blamed_on(path: PathLike) -> Iterator[None]:
    """On a damaged file a parser may raise anything. What our own code raises may as well be a bug, and says so."""
    try:
        with quiet():
            yield
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    except PermissionError:
        raise InputError(f"{path}: no permission to read it") from None
    except MemoryError:
        raise InputError(f"{path}: reading it takes more memory than there is") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _NOT_THE_FILES_FAULT:
            raise InputError(f"{path}: {os.strerror(error.errno)}") from None
        raise InputError(f"{path}: {_cause_of(error)}") from error


def _cause_of(error: Exception) -> str:
    root = error.__cause__ if type(error).__name__ == "RasterioIOError" and error.__cause__ else error
    detail = " ".join(f"{type(root).__name__}: {root}".split())[:200]
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    if isinstance(error, ImportError) or any(frame.f_code.co_name == "<module>" for frame in frames):
        return f"the file is not at fault, but a library that reads it does not load ({detail}); upgrade that library"
    if not _is_from_a_parser(error):
        return f"{UNFORESEEN} ({detail}); if other programs open the file, this is a bug to report"
    if "codec" in detail.lower() or "encrypted" in detail or isinstance(error, NotImplementedError):
        return f"it is stored in a way that cannot be read here ({detail})"
    return f"the file is truncated or damaged ({detail})"


def _is_from_a_parser(error: Exception) -> bool:
    """Whether our code's last call went into one."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    last_own = max(index for index, name in enumerate(modules) if name.startswith("torchsar."))
    called = [*modules[last_own + 1 :], type(error).__module__]
    return any(f"{name}.".startswith(f"{parser}.") for name in called for parser in _PARSERS)
