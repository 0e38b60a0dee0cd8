"""`config.yaml`: the file that repeats a run."""

import os
from collections.abc import Mapping, Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any

import yaml

from torchsar.cli.yaml_files import load_yaml
from torchsar.core.errors import InputError
from torchsar.core.version import CONFIG_VERSION
from torchsar.io.migrations import migrated_config

_PATH_KEYS = ("weights", "locations", "edges", "annotation")


def absolute(paths: Sequence[str]) -> list[str]:
    """Paths that hold from any folder."""
    return [str(Path(path).absolute()) for path in paths]


def to_yaml(config: Mapping[str, Any]) -> str:
    """A config as it is printed and stored."""
    return yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)


def save(stage: Path, config: Mapping[str, Any], inputs: Sequence[str]) -> None:
    """Write `config.yaml`. It leaves out where the run went, so that a repeat never lands on the original."""
    kept = {key: value for key, value in config.items() if key not in ("output", "overwrite")}
    stored = {"format_version": CONFIG_VERSION, "inputs": absolute(inputs), **deepcopy(kept)}
    for group in (stored, stored.get("method"), stored.get("input")):
        for key in _PATH_KEYS:
            if isinstance(group, dict) and isinstance(group.get(key), str):
                group[key] = absolute([group[key]])[0].replace("${", "\\${")
    (stage / "config.yaml").write_text(to_yaml(stored), encoding="utf-8")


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
