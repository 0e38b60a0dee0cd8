"""Driving Hydra. Its public entry point owns `sys.argv` and the exit status, so this file uses its internals."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.hydra import Hydra
from hydra._internal.sources_registry import SourcesRegistry
from hydra._internal.utils import create_config_search_path
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.errors import MissingConfigException
from hydra.plugins.config_source import ConfigResult
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchsar.cli import method_configs
from torchsar.cli.config_errors import in_plain_words
from torchsar.cli.words import Invocation, quoted
from torchsar.cli.yaml_files import load_yaml
from torchsar.core.errors import InputError
from torchsar.io.decoding.text import decoded
from torchsar.io.options import ReadOptions
from torchsar.methods.registry import METHODS, TARGET
from torchsar.pipeline.settings import PlanSettings

_PRIMARY, _STORED = "invocation", "stored"
_OPTION = re.compile(r"\w[\w.-]*")  # a list of methods may hold paths too


class _CheckedFiles(FileConfigSource):
    """The user's config groups, read as `--config` is."""

    def load_config(self, config_path: str) -> ConfigResult:
        file = Path(self.path, self._normalize_file_name(config_path))
        if not file.is_file():
            return super().load_config(config_path)
        values = load_yaml(file)
        if not isinstance(values, dict | list | None):
            raise InputError(f"{file}: a config must map keys to values")
        header = self._get_header_dict(decoded(file.read_bytes()[:1024]))
        return ConfigResult(self.provider, f"{self.scheme()}://{self.path}", OmegaConf.create(values or {}), header)


_CheckedFiles.__name__ = FileConfigSource.__name__  # a launcher's job registers Hydra's again, and compares the names


class Composer:
    """Hydra, with the configs of one invocation."""

    def __init__(self, hydra: Hydra) -> None:
        self._hydra = hydra

    def compose(self, overrides: Sequence[str], multirun: bool = False) -> dict[str, Any]:
        """The job's keys."""
        mode = RunMode.MULTIRUN if multirun else RunMode.RUN
        return resolve(self._hydra.compose_config(_PRIMARY, list(overrides), mode))

    def sweep(self, task: Callable[[DictConfig], float], overrides: Sequence[str], folder: Path) -> None:
        """Run `task` on each combination, through Hydra's sweeper and launcher."""
        overrides = [f"hydra.sweep.dir={quoted(folder.absolute())}", *overrides]
        self._hydra.multirun(_PRIMARY, task, overrides, with_log_configuration=False)


@contextmanager
def composer_for(invocation: Invocation) -> Iterator[Composer]:
    """Within the block, Hydra's errors come out as one-line `InputError`s."""
    search_path = create_config_search_path("pkg://torchsar.conf")
    if invocation.config_dir:
        search_path.prepend("command-line", f"file://{Path(invocation.config_dir).absolute()}")
    version.setbase("1.3")
    GlobalHydra.instance().clear()
    Plugins.instance()  # which registers Hydra's own sources
    sources = SourcesRegistry.instance().types
    hydras_own, sources["file"] = sources["file"], _CheckedFiles
    composer = Composer(Hydra.create_main_hydra2("torchsar", search_path))
    method = [word.split(",")[0] for word in invocation.overrides if word.startswith("method=")]
    try:
        with in_plain_words(lambda: composer.compose(method)):
            _register_schemas()
            _register_primary(invocation, _register_own_methods(composer, invocation))
            yield composer
    finally:
        sources["file"] = hydras_own
        GlobalHydra.instance().clear()


def resolve(config: DictConfig) -> dict[str, Any]:
    """The job's own keys as plain values."""
    keys = [str(key) for key in config if key != "hydra"]
    return {
        key: OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value := config[key]) else value
        for key in keys
    }


def _register_schemas() -> None:
    store = ConfigStore.instance()
    for group in ("schema", "method"):  # an earlier command in this process may have had other methods of its own
        store.repo.pop(group, None)
    store.store("plan", PlanSettings().model_dump(mode="json", exclude={"grid", "seed"}), group="schema")
    store.store("input", ReadOptions().model_dump(), group="schema")
    method_configs.register_built_in()


def _register_own_methods(composer: Composer, invocation: Invocation) -> dict[str, Any]:
    """The options of the group `method` that the user wrote, by name. A broken one matters only if it is named."""
    words = [word.partition("=") for word in invocation.overrides]
    named = {each for key, _, value in words if key in ("method", "methods") for each in re.findall(r"[\w.-]+", value)}
    named |= {
        each
        for each in (
            *(option for _, option in _choices(invocation.saved)),
            invocation.saved.get("method"),
            *(invocation.saved.get("methods") or ()),
        )
        if isinstance(each, str)
    }
    files = Path(invocation.config_dir, "method").glob("*.yaml") if invocation.config_dir else ()
    search_path = [word for word in invocation.overrides if word.startswith("hydra.searchpath=")]
    configs = {}
    for option in sorted({file.stem for file in files} | set(filter(_OPTION.fullmatch, named - set(METHODS)))):
        ConfigStore.instance().store(_PRIMARY, {"defaults": [{"method": option}]})
        try:
            configs[option] = composer.compose(search_path).get("method") or {}
            method_configs.register(option, configs[option])
        except MissingConfigException:
            method_configs.register(option, {})  # so that Hydra's error is about the method, and not about its recipe
        except Exception:
            configs.pop(option, None)
            if option in named:
                raise
    return configs


def _register_primary(invocation: Invocation, own_methods: Mapping[str, Any]) -> None:
    """The command's own config, with any stored one on top."""
    saved, store = dict(invocation.saved), ConfigStore.instance()
    defaults: list[Any] = [invocation.primary]
    listed = dict(_choices(saved)).get("method")
    defaults += _own_defaults(saved, invocation.primary)
    method = saved.get("method") if listed is None else saved.setdefault("method", listed)
    if method is not None:
        name = method.get("name", listed or "point") if isinstance(method, Mapping) else method
        if not isinstance(name, str):
            raise InputError(f"the config's method is named {name!r}; choose from: {', '.join(METHODS)}")
        chosen = [word for word in invocation.overrides if word.startswith("method=") and word != f"method={name}"]
        if chosen or not isinstance(method, Mapping):
            del saved["method"]  # one method's keys do not fit another
        elif TARGET in method:  # its YAML need not be at hand any more
            store.store(name := _STORED, {TARGET: method[TARGET]}, group="method")
            method_configs.register(name, method)
        defaults.append({"override /method": name})
    if invocation.primary in ("compare", "benchmark"):
        own = {name: keys for name, keys in own_methods.items() if name not in METHODS}
        saved["own_methods"] = own | (saved.get("own_methods") or {})
    quiet = [{f"override /hydra/{log}": "none"} for log in ("job_logging", "hydra_logging")]
    node = {
        "defaults": [*defaults, "_self_", *quiet],
        **saved,
        "hydra": {**(saved.get("hydra") or {}), "output_subdir": None},
    }
    store.store(_PRIMARY, node)


def _own_defaults(saved: dict[str, Any], primary: str) -> list[Any]:
    """Take a `defaults` list out of a hand-written config. The group `method` is left to the caller."""
    choices, entries = _choices(saved), saved.pop("defaults", None) or []
    names = [each for each in entries if isinstance(each, str) and each.lstrip("/") not in ("_self_", primary)]
    later = _choices({"defaults": entries[entries.index("_self_") :]}) if "_self_" in entries else []
    if clash := next((group for group, _ in later if group in saved), None):
        raise InputError(
            f"in the config's defaults, put _self_ last, or the group {clash} replaces its own {clash} keys"
        )
    return [*names, *({f"override /{group}": option} for group, option in choices if group != "method")]


def _choices(saved: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """The groups in its `defaults`, each with its option."""
    entries = saved.get("defaults") or []
    if not isinstance(entries, list) or not all(isinstance(each, str | Mapping) for each in entries):
        raise InputError("a config's defaults must be a list, such as [{method: dedr}, _self_]")
    pairs = [pair for each in entries if isinstance(each, Mapping) for pair in each.items()]
    return [(str(group).removeprefix("override ").strip().lstrip("/"), option) for group, option in pairs]
