"""Classes that the user names on the command line: a method's `_target_`, and `prior`."""

import sys
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchsar.core.errors import InputError, in_a_line
from torchsar.methods.registry import TARGET


def imported(key: str, target: object) -> Any:
    """What `module.Name` stands for, from the installed packages or the current folder."""
    module, _, name = str(target).rpartition(".")
    if not module or module.startswith("."):
        raise InputError(f"{key}: {target} must name a module and a class in it, such as my_module.MyClass")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        found = getattr(import_module(module), name, None)
    except ModuleNotFoundError as error:
        raise InputError(
            f"{key}: {target} cannot be imported ({error}); run from its folder, or set PYTHONPATH"
        ) from None
    except Exception as error:
        raise InputError(f"{key}: {target} cannot be imported ({in_a_line(error)})") from error
    if found is None:
        raise InputError(f"{key}: {target} names a class that {module} does not have")
    return found


def prior_keys(value: Any) -> dict[str, Any] | None:
    """The key `prior` as its class under `_target_`, and its arguments."""
    keys = {TARGET: value} if isinstance(value, str) else value
    if keys is not None and not (isinstance(keys, Mapping) and (keys.get(TARGET) or TARGET in keys)):
        raise InputError("prior needs a class as well as its arguments, such as prior=my_net.UNet prior.width=16")
    return dict(keys) if keys and keys[TARGET] else None


def own_prior(value: Any, seed: int = 0, trained: Mapping[str, Any] | None = None) -> nn.Module | None:
    """The network that `prior` names. For a `trained` run of that class, its arguments are by default the run's."""
    if (keys := prior_keys(value)) is None:
        return None
    stored = (trained or {}).get("prior") or {}
    if str(stored.get(TARGET)).rpartition(".")[2] == str(keys[TARGET]).rpartition(".")[2]:
        keys = dict(stored) | keys
    if (target := keys.pop(TARGET)) == "network":
        raise InputError(
            "prior names a class of your own; for the network that comes with torchsar, set train.prior=network"
        )
    kind = imported("prior", target)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        try:
            network = kind(**keys) if isinstance(kind, type) and issubclass(kind, nn.Module) else None
        except Exception as error:
            raise InputError(
                f"prior: {target} cannot be made ({in_a_line(error)}); give its arguments as prior.NAME="
            ) from error
    if network is None:
        raise InputError(f"prior: {target} is no subclass of torch.nn.Module")
    return network
