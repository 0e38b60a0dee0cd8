"""Methods as Hydra configs: those that come with torchsar, and the user's own, whose YAML names a class."""

from collections.abc import Mapping
from typing import Any

from hydra.core.config_store import ConfigStore

from torchsar.cli.own_classes import imported
from torchsar.core.errors import InputError
from torchsar.methods.base import Method
from torchsar.methods.registry import METHODS, TARGET, make_method
from torchsar.methods.training import training_traits

_UNROLLED = {"iterations": 8, "tolerance": None}  # a solver is trained at a fixed depth


def method_of(config: Mapping[str, Any]) -> Method:
    """The method that the keys under `method` describe."""
    if not {"name", TARGET} & set(config):
        raise InputError(
            f"a method's YAML needs the key {TARGET}, with its module and class; it has {', '.join(config)}"
        )
    keys = {key: value for key, value in config.items() if key not in ("name", TARGET)}
    return make_method(own_class(config) or config.get("name", ""), keys)


def own_class(config: Mapping[str, Any] | None) -> type[Method] | None:
    """The class that `_target_` names, from the installed packages or the current folder."""
    if not config or (target := config.get(TARGET)) is None:
        return None
    kind = imported(TARGET, target)
    if not (isinstance(kind, type) and issubclass(kind, Method)):
        raise InputError(f"{TARGET}: {target} is no subclass of torchsar.methods.Method")
    return kind


def schema_of(kind: type[Method]) -> dict[str, Any]:
    """Its keys, at their defaults."""
    for key, field in kind.model_fields.items():
        if field.is_required() or key == "name":
            raise InputError(f"{kind.__name__}.{key}: every setting needs a default, and `name` takes no annotation")
    return {"name": kind.name, **kind().model_dump(mode="json")}


def register_built_in() -> None:
    """The schemas that conf/method refers to, and each method's recipe."""
    for name, kind in METHODS.items():
        ConfigStore.instance().store(name, schema_of(kind), group="schema")
        register(name, {"name": name})


def register(option: str, config: Mapping[str, Any]) -> None:
    """What the commands' defaults look up by `${method}`: the keys of a class of the user's, and how to train it."""
    own, store = own_class(config), ConfigStore.instance()
    store.store(option, schema_of(own) if own else {}, group="schema/own")
    kind = own or METHODS.get(config.get("name", ""))
    traits = None if kind is None else training_traits(kind())
    has_network = traits is not None and traits.network is not None
    is_unrolled = traits is not None and traits.template_solver is not None and not has_network
    data, train = (traits and traits.recipe) or ("points", "default")
    train = "unrolled" if traits is not None and traits.wants_denoiser else train
    store.store(option, {"defaults": [f"/data/{data}@_here_"]}, group="data/by_method", package="data")
    store.store(option, {"defaults": [f"/train/{train}@_here_"]}, group="train/by_method", package="train")
    open_keys = [key for key in kind.model_fields if not (own and key in config)] if kind and is_unrolled else []
    store.store(option, {key: value for key, value in _UNROLLED.items() if key in open_keys}, group="schema/unrolled")
