"""Bringing what an earlier release stored to today's format, one version at a time."""

from collections.abc import Callable, Mapping
from typing import Any

from torchsar.core.errors import InputError
from torchsar.core.version import CONFIG_VERSION, WEIGHTS_VERSION

Stored = dict[str, Any]

_UNCORRECTED = {"margin": False, "equalize": False}

CHANGED_DEFAULTS: dict[str, dict[str, tuple[Any, Any]]] = {
    "region": {"weight": ("clutter", "scene"), "region_weight": ("clutter", "scene")},
    "dictionary": {"weight": ("clutter", "scene"), "epsilon": (1e-7, None), "cooling": (0.85, None)},
    "fused_lasso": {
        "weight": ("clutter", "scene"),
        "fusion_weight": ("clutter", "scene"),
        "fuse_magnitudes": (False, "auto"),
        "iterations": (100, 200),
        "tolerance": (1e-5, 1e-3),
    },
    "dedr": {"noise": (None, "scene"), "clean_start": (False, True)},
    "learned": {
        "noise": (None, "scene"),
        "edition": (1, 2),
        "iterations": (4, None),
        "inner_iterations": (8, None),
        "polarimetry": (False, None),
    },
}
"""By method and key: the default before version 3, and from it on."""
FORMER_SOLVERS = {"dictionary": {"solver": "alternating"}, "fused_lasso": {"solver": "admm"}}
"""By method: the only solver that it had before version 3."""


def former_settings(name: str) -> Stored:
    """Those with which a method does what it did by default before version 3."""
    return {key: before for key, (before, _) in CHANGED_DEFAULTS.get(name, {}).items()} | FORMER_SOLVERS.get(name, {})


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


def _config_2_to_3(config: Stored) -> Stored:
    """In version 3, some methods have other defaults and other solvers, and all have `tune`."""
    if isinstance(method := config.get("method"), dict) and "name" in method:
        added = {"tune": False} | ({"continuation": 0} if method["name"] in ("point", "region", "joint") else {})
        for key, value in (added | former_settings(method["name"])).items():
            method.setdefault(key, value)
    return config


def _weights_1_to_2(facts: Stored) -> Stored:
    """Version 1 was trained without the corrections. A run that resumes from it takes these `implied` keys."""
    return facts | {"implied": _UNCORRECTED}


def _weights_2_to_3(facts: Stored) -> Stored:
    """A run that resumes from version 2 keeps the method's defaults with which it began."""
    method = (facts.get("config") or {}).get("method") or {}
    changes = CHANGED_DEFAULTS.get(method.get("name", ""), {})
    for key, (before, _) in changes.items():
        method.setdefault(key, before)
    return facts | {"changed_defaults": {key: each for key, each in changes.items() if method.get(key) == each[0]}}


_CONFIG_STEPS = {1: _config_1_to_2, 2: _config_2_to_3}
_WEIGHTS_STEPS = {1: _weights_1_to_2, 2: _weights_2_to_3}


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
