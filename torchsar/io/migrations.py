"""Bringing what an earlier release stored to today's format, one version at a time."""

from collections.abc import Callable, Mapping
from typing import Any

from torchsar.core.errors import InputError
from torchsar.core.version import CONFIG_VERSION, WEIGHTS_VERSION

Stored = dict[str, Any]

_UNCORRECTED = {"margin": False, "equalize": False}


def _config_1_to_2(config: Stored) -> Stored:
    """In version 2, `train` and `evaluate` apply the corrections too, and `margin` and `tiles.memory` are stated.

    Two releases wrote version 1. The first had no `model`, `margin` or `equalize`, and fewer solvers to choose from.
    """
    if isinstance(config.get("tiles"), dict):
        config["tiles"].setdefault("memory", None)
    if "margin" in config:
        return config
    is_imaging, is_training = "frequency_fraction" in config, "train" in config or "examples" in config
    if isinstance(method := config.get("method"), dict):
        name, solver = method.get("name"), method.get("solver")
        if name == "region":
            method.setdefault("solver", "irls")
        if is_imaging and not config.get("weights"):
            if (name, solver) == ("point", "auto"):
                method["solver"] = "proximal" if method.get("p") == 1 else "irls"
            if (name, solver) == ("joint", "group"):
                method["solver"] = "unrolled"
    if is_imaging:
        return {"model": "plane", **_UNCORRECTED} | config
    return _UNCORRECTED | config if is_training and "backend" in config else config


def _weights_1_to_2(facts: Stored) -> Stored:
    """Version 1 was trained without the corrections. A run that resumes from it takes these `implied` keys."""
    return facts | {"implied": _UNCORRECTED}


_CONFIG_STEPS = {1: _config_1_to_2}
_WEIGHTS_STEPS = {1: _weights_1_to_2}


def migrated_config(config: Stored, version: object) -> Stored:
    """The keys of a `config.yaml`, with today's meanings."""
    return _migrated(config, version, CONFIG_VERSION, _CONFIG_STEPS)


def migrated_facts(facts: Stored, version: object) -> Stored:
    """The facts stored with weights or a checkpoint, with today's meanings."""
    return _migrated(facts, version, WEIGHTS_VERSION, _WEIGHTS_STEPS)


def _migrated(stored: Stored, version: object, current: int, steps: Mapping[int, Callable[[Stored], Stored]]) -> Stored:
    if str(version) not in map(str, range(1, current + 1)):
        raise InputError(f"format_version {version} is not one that this torchsar knows; upgrade torchsar")
    for step in range(int(str(version)), current):
        stored = steps[step](stored)
    return stored
