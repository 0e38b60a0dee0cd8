"""Writing an output folder whole or not at all."""

import errno
import json
import math
import os
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from torchsar.core.errors import InputError, require_flag
from torchsar.core.version import RESULT_VERSION
from torchsar.io.writers.scratch import PARTIAL, owned_name, remove_abandoned

REPORT = "report.json"
_RESULT_FILES = ("result.npz", "preview.png", "config.yaml", REPORT)


def require_writable(folder: Path, overwrite: bool) -> None:
    """Raise if `folder` cannot be written, or holds an earlier result that is not to be replaced."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file; the output must be a folder")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"{nearest}: no permission to write there; choose another output folder")
    refuse_clash(folder, _RESULT_FILES, overwrite)


@contextmanager
def staged(folder: Path, overwrite: bool = False) -> Iterator[Path]:
    """A scratch folder whose files move to `folder` if the block succeeds, and vanish if it fails.

    A new folder appears in one rename. In an existing one, each file does, and the report comes last.
    """
    require_writable(folder, require_flag("overwrite", overwrite))
    folder.parent.mkdir(parents=True, exist_ok=True)
    for each in (folder, folder.parent):
        remove_abandoned(each)
    stage = (folder if folder.exists() else folder.parent) / owned_name()
    try:
        with naming_failed_writes(lambda: folder / _last_written(stage)):
            stage.mkdir()
            yield stage
        _publish(stage, folder, overwrite)
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def _publish(stage: Path, folder: Path, overwrite: bool) -> None:
    if not folder.exists():
        with suppress(OSError):  # another run has just made it
            stage.rename(folder)
            return
    names = sorted(_files_in(stage), key=lambda name: name == REPORT)
    refuse_clash(folder, names, overwrite)
    # The report goes first, so that a kill leaves no mix of two runs that passes for one.
    outdated = (_listed_files(folder) - set(names)) | {REPORT} if overwrite else set()
    for name in sorted(outdated.intersection(_files_in(folder)), key=lambda name: name != REPORT):
        if not name.endswith(".safetensors"):  # training is dear
            (folder / name).unlink()
            if "/" in name and not any((folder / name).parent.iterdir()):
                (folder / name).parent.rmdir()
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        (stage / name).replace(folder / name)


def _files_in(folder: Path) -> list[str]:
    """Those of its own and of its subfolders, as `T3/T11.bin`."""
    inner = (file for file in folder.glob("*/*") if not file.parent.is_symlink())
    return sorted(file.relative_to(folder).as_posix() for file in (*folder.iterdir(), *inner) if file.is_file())


def _last_written(stage: Path) -> str:
    files = list(stage.iterdir()) if stage.is_dir() else []
    return max(files, key=lambda file: (file.stat().st_mtime_ns, not file.stat().st_size)).name if files else ""


@contextmanager
def naming_failed_writes(target: Callable[[], Path]) -> Iterator[None]:
    """The error of a full disk names no file, or a scratch one. This one names the `target`."""
    try:
        yield
    except OSError as error:
        if error.filename and PARTIAL not in str(error.filename):
            raise
        cause = os.strerror(error.errno) if error.errno else f"the write failed ({error.__cause__ or error})"
        raise OSError(error.errno or errno.EIO, cause, str(target())) from error


def replace_file(path: Path, content: bytes) -> None:
    """Write one file so that it is the old one or the new one at any moment."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(owned_name())
    try:
        with naming_failed_writes(lambda: path):
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def refuse_clash(folder: Path, names: Sequence[str], overwrite: bool) -> None:
    clash = next((name for name in names if (folder / name).exists()), None)
    if clash and not overwrite:
        raise InputError(f"{folder} already holds {clash}; choose another output folder, or set overwrite=true")


def _listed_files(folder: Path) -> set[str]:
    """The files that the earlier result in `folder` says are its own."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return set(json.loads((folder / REPORT).read_text(encoding="utf-8"))["files"])
    return set()


def write_report(stage: Path, report: Mapping[str, Any]) -> None:
    """Write the report last: it lists the other files."""
    whole = _plain({"format_version": RESULT_VERSION, **report, "files": _files_in(stage)})
    (stage / REPORT).write_text(
        json.dumps(whole, indent=2, ensure_ascii=False) + "\n", encoding="utf-8", errors="replace"
    )


def _plain(value: Any) -> Any:
    """`value` in JSON's types, which have no NaN."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)
