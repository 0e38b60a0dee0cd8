"""What makes two runs the same run: their keys, and their files."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from torchsar.cli.stored_config import load_saved
from torchsar.io.earth.dem_files import dem_files
from torchsar.io.finding import all_files, companions_of, find_files
from torchsar.io.stamps import Stamp
from torchsar.io.writers.folder import REPORT

_NOT_DECIDING = ("format_version", "inputs", "output", "overwrite", "export", "db_range", "quicklook_range", "device")
_FILE_KEYS = (("method", "locations"), ("method", "edges"), ("input", "annotation"))


def files_named_by(config: Mapping[str, Any]) -> list[Path]:
    """The tables, the annotation, the DEM and the weights that its keys name."""
    values = [(config.get(group) or {}).get(key) for group, key in _FILE_KEYS]
    terrain = dem_files(Path(config["dem"])) if isinstance(config.get("dem"), str) else []
    return [*terrain, *(Path(each) for each in values if isinstance(each, str)), *_weights(config)]


def stamps_of(config: Mapping[str, Any], inputs: Sequence[str]) -> list[Stamp]:
    """Of every file that the run reads."""
    return [Stamp.of(file) for file in (*(all_files(inputs) if inputs else ()), *files_named_by(config))]


def fingerprint(config: Mapping[str, Any], stamps: Sequence[Stamp]) -> str:
    """Stands for the files and for the keys that decide the image."""
    return hashlib.sha256(json.dumps([_deciding_keys(config), stamps]).encode()).hexdigest()[:12]


def holds_result(folder: Path, config: Mapping[str, Any], inputs: Sequence[str]) -> bool:
    """Whether the result there is of these files as they are now, and of these keys, whichever release wrote it."""
    with suppress(OSError, ValueError, KeyError, TypeError, yaml.YAMLError):
        report, stored = json.loads((folder / REPORT).read_text(encoding="utf-8")), load_saved(folder)
        as_written, stamps = yaml.safe_load((folder / "config.yaml").read_bytes()), stamps_of(config, inputs)
        earlier = stamps if as_written.get("format_version") != 1 else _stamps_of_version_1(config, inputs)
        is_same = report["fingerprint"] == fingerprint(config, stamps) or (
            _stated_keys(stored) == _stated_keys(config) and report["fingerprint"] == fingerprint(as_written, earlier)
        )
        is_same = is_same and all(stored.get(key) == config[key] for key in ("export", "db_range", "quicklook_range"))
        return is_same and all((folder / name).exists() for name in report["files"])
    return False


def _deciding_keys(config: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in config.items() if key not in _NOT_DECIDING}


def _stated_keys(config: Mapping[str, Any]) -> dict[str, Any]:
    """Without those that are null or false, as a key is that an earlier release lacked, or the limit on memory."""
    return {
        key: _stated_keys(value) if isinstance(value, Mapping) else value
        for key, value in _deciding_keys(config).items()
        if value is not None and value is not False and key != "memory"
    }


def _stamps_of_version_1(config: Mapping[str, Any], inputs: Sequence[str]) -> list[Stamp]:
    files = find_files(inputs)
    return [
        Stamp.of(file)
        for file in (*files, *(each for file in files for each in companions_of(file)), *_weights(config))
    ]


def _weights(config: Mapping[str, Any]) -> list[Path]:
    run = config.get("weights")
    return [] if run is None else [Path(run), *Path(run).glob("weights.*")]
