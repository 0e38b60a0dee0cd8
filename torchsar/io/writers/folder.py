"""Writing an output folder whole or not at all."""

import json
import math
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from torchsar.core.errors import InputError, require_flag
from torchsar.core.version import RESULT_VERSION

REPORT = "report.json"
_RESULT_FILES = ("result.npz", "preview.png", "config.yaml", REPORT)


def require_writable(folder: Path, overwrite: bool) -> None:
    """Raise if `folder` cannot be written, or holds an earlier result that is not to be replaced."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file; the output must be a folder")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"{nearest}: no permission to write there; choose another output folder")
    _refuse_clash(folder, _RESULT_FILES, overwrite)


@contextmanager
def staged(folder: Path, overwrite: bool = False) -> Iterator[Path]:
    """A scratch folder whose files move to `folder` if the block succeeds, and vanish if it fails.

    A new folder appears in one rename. In an existing one, each file does, and the report comes last.
    """
    require_writable(folder, require_flag("overwrite", overwrite))
    folder.parent.mkdir(parents=True, exist_ok=True)
    stage = (folder if folder.exists() else folder.parent) / f".partial-{uuid.uuid4().hex[:8]}"
    stage.mkdir()
    try:
        yield stage
        if not folder.exists():
            stage.rename(folder)
            return
        names = sorted((file.name for file in stage.iterdir()), key=lambda name: name == REPORT)
        _refuse_clash(folder, names, overwrite)
        outdated = _listed_files(folder) - set(names) if overwrite else set()
        for name in names:
            (stage / name).replace(folder / name)
        for file in folder.iterdir():
            if file.name in outdated and file.is_file() and file.suffix != ".safetensors":  # training is dear
                file.unlink()
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def replace_file(path: Path, content: bytes) -> None:
    """Write one file so that it is the old one or the new one at any moment."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    with partial.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def _refuse_clash(folder: Path, names: Sequence[str], overwrite: bool) -> None:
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
    files = sorted(file.name for file in stage.iterdir())
    whole = _plain({"format_version": RESULT_VERSION, **report, "files": files})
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
