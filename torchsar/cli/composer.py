"""Driving Hydra. Its public entry point owns `sys.argv` and the exit status, so this file uses its internals."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchsar.cli.config_errors import in_plain_words
from torchsar.cli.words import Invocation, quoted
from torchsar.formats.options import ReadOptions
from torchsar.methods.registry import METHODS
from torchsar.pipeline.reconstruct import reconstruct
from torchsar.pipeline.subapertures import Subapertures
from torchsar.pipeline.tiles import Tiles

_ARGUMENTS = {
    "compute": ("region_of_interest", "model", "device", "dtype", "backend"),
    "reconstruct": ("frequency_fraction", "margin", "equalize", "autofocus"),
}
_PRIMARY = "invocation"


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
    composer = Composer(Hydra.create_main_hydra2("torchsar", search_path))
    method = [word.split(",")[0] for word in invocation.overrides if word.startswith("method=")]
    try:
        with in_plain_words(lambda: composer.compose(method)):
            _register_schemas()
            _register_primary(invocation)
            yield composer
    finally:
        GlobalHydra.instance().clear()


def resolve(config: DictConfig) -> dict[str, Any]:
    """The job's own keys as plain values."""
    keys = [str(key) for key in config if key != "hydra"]
    return {
        key: OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value := config[key]) else value
        for key in keys
    }


def _register_schemas() -> None:
    store, parameters = ConfigStore.instance(), inspect.signature(reconstruct).parameters
    for name, keys in _ARGUMENTS.items():
        store.store(name, {key: parameters[key].default for key in keys}, group="schema")
    for name, group in (("subapertures", Subapertures), ("tiles", Tiles), ("input", ReadOptions)):
        store.store(name, group().model_dump(), group="schema")
    for name, method in METHODS.items():
        store.store(name, {"name": name, **method().model_dump(mode="json")}, group="schema")


def _register_primary(invocation: Invocation) -> None:
    """The command's own config, with any stored one on top."""
    saved = dict(invocation.saved)
    defaults: list[Any] = [invocation.primary]
    method = saved.get("method")
    if method is not None:
        name = method.get("name", "point") if isinstance(method, Mapping) else method
        chosen = [word for word in invocation.overrides if word.startswith("method=") and word != f"method={name}"]
        if chosen or not isinstance(method, Mapping):
            del saved["method"]  # one method's keys do not fit another
        defaults.append({"override /method": name})
    quiet = [{f"override /hydra/{log}": "none"} for log in ("job_logging", "hydra_logging")]
    node = {"defaults": [*defaults, "_self_", *quiet], **saved, "hydra": {"output_subdir": None}}
    ConfigStore.instance().store(_PRIMARY, node)
