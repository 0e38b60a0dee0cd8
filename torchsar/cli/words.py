"""Sorting a command's words into files and keys."""

import argparse
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchsar.cli.stored_config import load_saved

_OVERRIDE = re.compile(r"~[\w.@/]+$|[+~]{0,2}[A-Za-z_][\w.@]*(/[a-z_]+)?=", re.ASCII)


@dataclass(frozen=True)
class Invocation:
    """A command's words, sorted. Paths never pass through Hydra's grammar, so they need no quoting."""

    primary: str
    inputs: list[str]
    overrides: list[str]
    output: str | None
    saved: dict[str, Any]
    config_dir: str | None

    @classmethod
    def of(cls, primary: str, arguments: argparse.Namespace) -> "Invocation":
        saved = load_saved(Path(arguments.config)) if arguments.config else {}
        saved_inputs = saved.pop("inputs", [])
        inputs: list[str] = []
        overrides: list[str] = []
        output = None
        for word in arguments.words:
            if word.startswith("output=") and "${" not in word:
                output = word.removeprefix("output=").strip("'\"")
            elif word.startswith("weights=") and Path(word.removeprefix("weights=")).exists():
                overrides.append("weights=" + quoted(Path(word.removeprefix("weights=")).absolute()))
            else:
                (overrides if is_override(word) else inputs).append(word)
        return cls(primary, inputs or saved_inputs, overrides, output, saved, arguments.config_dir)


def quoted(path: Path) -> str:
    """A path as the value of a Hydra override."""
    return "'" + str(path).replace("'", "\\'").replace("${", "\\${") + "'"


def is_override(word: str) -> bool:
    """Whether a word is `key=value` rather than a path."""
    return bool(_OVERRIDE.match(word)) and not (len(word) < 256 and Path(word).exists())
