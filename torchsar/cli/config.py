"""From the words of a command to a Hydra config, and from a config to the file that repeats the run."""

import argparse
import inspect
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from hydra import version
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchsar.errors import InputError, unknown
from torchsar.formats.options import ReadOptions
from torchsar.formats.output import FORMAT_VERSION
from torchsar.methods.main import METHODS, reconstruct
from torchsar.methods.tiling import Tiles
from torchsar.methods.wide_angle import Subapertures

_ARGUMENTS = {"compute": ("region_of_interest", "device", "dtype", "backend"), "reconstruct": ("frequency_fraction",)}
_PATH_KEYS = ("weights", "locations", "edges")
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

    @contextmanager
    def hydra(self) -> Iterator[tuple[Hydra, str]]:
        """Hydra and the name of the primary config. Hydra's errors come out as one-line `InputError`s."""
        # Hydra's public entry point owns sys.argv and the exit status, so its engine is driven directly.
        search_path = create_config_search_path("pkg://torchsar.conf")
        if self.config_dir:
            search_path.prepend("command-line", f"file://{Path(self.config_dir).absolute()}")
        version.setbase("1.3")
        GlobalHydra.instance().clear()
        hydra = Hydra.create_main_hydra2("torchsar", search_path)
        try:
            _register_schemas()
            yield hydra, self._register_primary()
        except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
            raise self._translate(error, hydra) from None
        except ValueError as error:
            if not str(error).startswith("Config group override"):
                raise
            raise InputError(
                "a config group, such as method or grid, takes a name; set its keys as group.key="
            ) from None
        finally:
            GlobalHydra.instance().clear()

    def _register_primary(self) -> str:
        saved, defaults = dict(self.saved), [self.primary]
        method = saved.get("method")
        if method is not None:
            name = method.get("name", "point") if isinstance(method, Mapping) else method
            chosen = [word for word in self.overrides if word.startswith("method=") and word != f"method={name}"]
            if chosen or not isinstance(method, Mapping):
                del saved["method"]  # one method's keys do not fit another
            defaults.append({"override /method": name})  # type: ignore[arg-type]
        quiet = [{f"override /hydra/{log}": "none"} for log in ("job_logging", "hydra_logging")]
        node = {"defaults": [*defaults, "_self_", *quiet], **saved, "hydra": {"output_subdir": None}}
        ConfigStore.instance().store("invocation", node)
        return "invocation"

    def _translate(self, error: Exception, hydra: Hydra) -> InputError:
        text = str(error).strip()
        if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
            group, _, name = error.missing_cfg_file.rpartition("/")
            return unknown(group, name, error.options)
        if isinstance(error, OverrideParseException):
            return InputError(f"cannot parse {error.override!r}; write key=value or key=[a,b], and quote other text")
        if text.startswith("Ambiguous value"):
            return InputError(f"{text.splitlines()[0].lower()}; add -m to sweep, or write a list as [a,b]")
        if match := re.match(r"Could not override '([^']+)'", text):
            groups = [word.split(",")[0] for word in self.overrides if word.startswith("method=")]
            config = hydra.compose_config("invocation", groups, RunMode.RUN)
            known = [key for key in _keys(resolve(config)) if key != "method.name"]
            if meant := [key for key in known if key.endswith(f".{match[1]}")]:
                return InputError(f"unknown key {match[1]!r}; write {' or '.join(meant)}")
            section = [key for key in known if key.rpartition(".")[0] == match[1].rpartition(".")[0]]
            return unknown("key", match[1], section or known)
        return InputError(f"bad config: {text.splitlines()[0]}")


def absolute(paths: Sequence[str]) -> list[str]:
    """Paths that hold from any folder."""
    return [str(Path(path).absolute()) for path in paths]


def quoted(path: Path) -> str:
    """A path as the value of a Hydra override."""
    return "'" + str(path).replace("'", "\\'").replace("${", "\\${") + "'"


def is_override(word: str) -> bool:
    """Whether a word is `key=value` rather than a path."""
    return bool(_OVERRIDE.match(word)) and not (len(word) < 256 and Path(word).exists())


def _register_schemas() -> None:
    store, parameters = ConfigStore.instance(), inspect.signature(reconstruct).parameters
    for name, keys in _ARGUMENTS.items():
        store.store(name, {key: parameters[key].default for key in keys}, group="schema")
    for name, group in (("subapertures", Subapertures), ("tiles", Tiles), ("input", ReadOptions)):
        store.store(name, group().model_dump(), group="schema")
    for name, method in METHODS.items():
        store.store(name, {"name": name, **method().model_dump(mode="json")}, group="schema")


def _keys(config: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in config.items():
        yield prefix + key
        if isinstance(value, Mapping):
            yield from _keys(value, f"{prefix}{key}.")


def resolve(config: DictConfig) -> dict[str, Any]:
    """The job's own keys as plain values."""
    keys = [str(key) for key in config if key != "hydra"]
    return {
        key: OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value := config[key]) else value
        for key in keys
    }


def to_yaml(config: Mapping[str, Any]) -> str:
    """A config as it is printed and stored."""
    return yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)


def save(stage: Path, config: Mapping[str, Any], inputs: Sequence[str]) -> None:
    """Write `config.yaml`. It leaves out where the run went, so that a repeat never lands on the original."""
    kept = {key: value for key, value in config.items() if key not in ("output", "overwrite")}
    stored = {"format_version": FORMAT_VERSION, "inputs": absolute(inputs), **deepcopy(kept)}
    for group in (stored, stored.get("method")):
        for key in _PATH_KEYS:
            if isinstance(group, dict) and isinstance(group.get(key), str):
                (group[key],) = absolute([group[key]])
    (stage / "config.yaml").write_text(to_yaml(stored), encoding="utf-8")


def load_saved(path: Path) -> dict[str, Any]:
    """A stored or hand-written config, from its file or from the output folder that holds it."""
    path = path / "config.yaml" if path.is_dir() else path
    try:
        with path.open("rb") as file:  # as bytes, so that YAML honours a byte-order mark
            saved = OmegaConf.to_container(OmegaConf.load(file))
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (yaml.YAMLError, OmegaConfBaseException, OSError) as error:
        raise InputError(f"{path}: not valid YAML in UTF-8 ({' '.join(str(error).split())})") from None
    if not isinstance(saved, dict) or not saved:
        raise InputError(f"{path}: a config must map keys to values")
    written_as = saved.pop("format_version", FORMAT_VERSION)
    if written_as not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"{path}: format_version {written_as!r} is not one that this torchsar knows; upgrade torchsar")
    inputs = saved.get("inputs") or []
    saved["inputs"] = [str(each) for each in (inputs if isinstance(inputs, list) else [inputs])]
    return {str(key): value for key, value in saved.items()}
