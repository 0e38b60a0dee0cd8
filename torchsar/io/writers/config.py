"""`config.yaml`: the file that repeats a run. And the configs that come with torchsar, for use without Hydra."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from importlib import resources
from pathlib import Path
from typing import Any

import yaml

from torchsar.core.version import CONFIG_VERSION

_PATH_KEYS = ("weights", "locations", "edges", "annotation", "dem")


def absolute(paths: Sequence[str]) -> list[str]:
    """Paths that hold from any folder."""
    return [str(Path(path).absolute()) for path in paths]


def to_yaml(config: Mapping[str, Any]) -> str:
    """A config as it is printed and stored."""
    return yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)


def write_config(stage: Path, config: Mapping[str, Any], inputs: Sequence[str]) -> None:
    """Write `config.yaml`. It leaves out where the run went, so that a repeat never lands on the original."""
    kept = {key: value for key, value in config.items() if key not in ("output", "overwrite")}
    stored = {"format_version": CONFIG_VERSION, "inputs": absolute(inputs), **deepcopy(kept)}
    for group in (stored, stored.get("method"), stored.get("input")):
        for key in _PATH_KEYS:
            if isinstance(group, dict) and isinstance(group.get(key), str):
                group[key] = absolute([group[key]])[0].replace("${", "\\${")
    (stage / "config.yaml").write_text(to_yaml(stored), encoding="utf-8")


def shipped_config(name: str) -> dict[str, Any]:
    """The keys of one under `conf/`, such as `train/default`."""
    return yaml.safe_load(resources.files("torchsar.conf").joinpath(f"{name}.yaml").read_bytes())


def shipped_options(group: str) -> list[str]:
    """The names of those in a group."""
    return sorted(
        file.name.removesuffix(".yaml") for file in resources.files("torchsar.conf").joinpath(group).iterdir()
    )
