"""Hydra's errors in one line that says what to do."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import yaml
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import OmegaConfBaseException

from torchsar.core.errors import InputError, missing_extra, unknown


@contextmanager
def in_plain_words(defaults: Callable[[], Mapping[str, Any]]) -> Iterator[None]:
    """Raise them as `InputError`s. `defaults` gives the keys that there are, to suggest the nearest."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise _translate(error, defaults) from None
    except RecursionError:
        raise InputError("bad config: its defaults or its values refer to themselves, or are nested too deep") from None
    except ValueError as error:
        if not str(error).startswith("Config group override"):
            raise
        raise InputError("a config group, such as method or grid, takes a name; set its keys as group.key=") from None


def _translate(error: Exception, defaults: Callable[[], Mapping[str, Any]]) -> InputError:
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        if group in ("hydra/launcher", "hydra/sweeper") and name.startswith(("joblib", "submitit", "optuna")):
            return missing_extra("sweeps", f"{group}={name}")
        own = "; for your own, give --config-dir the folder that holds method/" * (group == "method")
        return InputError(f"{unknown(group, name, error.options)}{own}")
    if isinstance(error, OverrideParseException):
        return InputError(f"cannot parse {error.override!r}; write key=value or key=[a,b], and quote other text")
    if text.startswith("Ambiguous value"):
        return InputError(f"{text.splitlines()[0].lower()}; add -m to sweep, or write a list as [a,b]")
    if match := re.match(r"Could not override '([^']+)'", text):
        known = [key for key in _keys(defaults()) if key != "method.name"]
        if meant := [key for key in known if key.endswith(f".{match[1]}")]:
            return InputError(f"unknown key {match[1]!r}; write {' or '.join(meant)}")
        section = [key for key in known if key.rpartition(".")[0] == match[1].rpartition(".")[0]]
        return unknown("key", match[1], section or known)
    return InputError(f"bad config: {text.splitlines()[0]}")


def _keys(config: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in config.items():
        yield prefix + key
        if isinstance(value, Mapping):
            yield from _keys(value, f"{prefix}{key}.")
