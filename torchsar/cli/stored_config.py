"""Reading a `config.yaml`, stored or hand-written."""

import os
from pathlib import Path
from typing import Any

from torchsar.cli.yaml_files import load_yaml
from torchsar.core.errors import InputError
from torchsar.core.version import CONFIG_VERSION
from torchsar.io.migrations import migrated_config


def load_saved(path: Path) -> dict[str, Any]:
    """A stored or hand-written config, from its file or from the output folder that holds it."""
    path = path / "config.yaml" if path.is_dir() else path
    saved = load_yaml(path)
    if not isinstance(saved, dict) or not saved:
        raise InputError(f"{path}: a config must map keys to values")
    version = saved.pop("format_version", CONFIG_VERSION)
    try:
        saved = migrated_config({str(key): value for key, value in saved.items()}, version)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    inputs = saved.get("inputs") or []
    saved["inputs"] = [_found(str(each), path.parent) for each in (inputs if isinstance(inputs, list) else [inputs])]
    return saved


def _found(name: str, folder: Path) -> str:
    """From the current folder, or else from the config's."""
    return str(folder / name) if not os.path.exists(name) and os.path.exists(folder / name) else name  # noqa: PTH110
