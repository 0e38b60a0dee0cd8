"""Sorting a command's words into files and keys."""

import argparse
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchsar.cli.stored_config import load_saved

_PATH_KEYS = ("weights", "method.locations", "method.edges", "input.annotation", "dem", "input.dem")
_OVERRIDE = re.compile(r"~[\w.@/]+$|[+~]{0,2}[A-Za-z_][\w.@]*(/[a-z_]+)?=", re.ASCII)
_PRIOR = re.compile(r"\+{0,2}prior(\.[\w.]+=.*|=(?!null$|\{).*)", re.DOTALL)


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
            key, _, value = word.partition("=")
            if word.startswith("output=") and ("${" not in word or arguments.multirun):
                output = word.removeprefix("output=").strip("'\"")
            elif _PRIOR.fullmatch(word):  # its keys are the class's own, so no config has them yet
                overrides.append(f"++prior.{key.partition('.')[2] or '_target_'}={value}")
            elif key in _PATH_KEYS and _is_path(value):
                overrides.append(f"{key}={quoted(Path(value).expanduser().absolute())}")
            else:
                (overrides if is_override(word) else inputs).append(word)
        return cls(primary, inputs or saved_inputs, overrides, output, saved, arguments.config_dir)


def _is_path(value: str) -> bool:
    """Whether a value is one path, which may be missing, and not a list, a sweep, null or already in quotes."""
    if os.path.exists(os.path.expanduser(value)):  # noqa: PTH110, PTH111 (unlike pathlib's, these take any text)
        return True
    return not re.fullmatch(r"|null|\[[\d\s,.eE+\-\[\]]*\]?|['\"].*|.*(,|\$\{).*", value)


def quoted(path: Path) -> str:
    """A path as the value of a Hydra override."""
    return "'" + str(path).replace("'", "\\'").replace("${", "\\${") + "'"


def is_override(word: str) -> bool:
    """Whether a word is `key=value` rather than a path."""
    return bool(_OVERRIDE.match(word)) and not (len(word) < 256 and Path(word).exists())
