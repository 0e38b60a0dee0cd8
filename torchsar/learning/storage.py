"""Storing a trained model, and making it again from its file."""

import json
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torchsar.core.errors import InputError, ModelWarning
from torchsar.core.version import WEIGHTS_VERSION
from torchsar.io.weights import checksum, read_weights
from torchsar.io.writers.folder import replace_file
from torchsar.learning.model import MODEL_KEYS, Trainable
from torchsar.learning.task import Task
from torchsar.methods.base import Method
from torchsar.methods.priors import Prior
from torchsar.methods.registry import METHODS, TARGET, make_method
from torchsar.methods.shipped import EDITIONS, PAIR_WEIGHTS

WEIGHTS = "weights.safetensors"
CHECKPOINT = "checkpoint.safetensors"


def write(path: Path, tensors: Mapping[str, Tensor], facts: Mapping[str, Any]) -> None:
    """Replace the file in one step, so that a kill leaves the old one."""
    # Each is copied, since safetensors refuses weights that layers share.
    tensors = {name: each.detach().resolve_conj().cpu().clone().contiguous() for name, each in tensors.items()}
    text = json.dumps(facts)
    metadata = {"format_version": str(WEIGHTS_VERSION), "facts": text, "sha256": checksum(tensors, text)}
    metadata["complex"] = json.dumps([name for name, each in tensors.items() if each.is_complex()])
    parts = {name: torch.view_as_real(each) if each.is_complex() else each for name, each in tensors.items()}
    replace_file(path, safetensors.torch.save(parts, metadata))


def build(config: Mapping[str, Any], kind: type[Method] | None = None, prior: Prior | None = None) -> Trainable:
    """The untrained model of a training config. `kind` and `prior` are the user's own method and network."""
    keys, train = dict(config["method"]), dict(config["train"])
    name, target = keys.pop("name"), keys.pop(TARGET, None)
    if target is not None and (kind is None or kind.__name__ != target.rpartition(".")[2]):
        raise InputError(
            f"these weights are for the method {target}, which is never imported on a file's word; "
            "name it with method= as in training, or pass its class to load"
        )
    if (network := (config.get("prior") or {}).get(TARGET)) is not None and prior is None:
        raise InputError(
            f"these weights are for the network {network}, which is never imported on a file's word; "
            f"set prior={network}, or pass one to load as prior"
        )
    if network is None and prior is not None:
        raise InputError("these weights were trained with no network of your own; leave out prior")
    method = make_method(kind if target and kind else name, keys)
    if (estimate := method.gives().estimate) != "image" and config.get("data") is not None:
        raise InputError(f"method {name!r} cannot be trained on images; give ts.learning.fit the true {estimate}")
    options = {key: train[key] for key in MODEL_KEYS if key in train}
    if prior is not None:
        options["prior"] = prior
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config["seed"])
        return Trainable(method, **options)


def config_of(model: Trainable, task: Task) -> dict[str, Any]:
    """That of a run from Python, with what `build` needs, and what decides its training."""
    method, kind = model.untrained, type(model.untrained)
    if name := next((key for key, value in method if isinstance(value, Tensor | nn.Module)), None):
        raise InputError(f"a stored run needs method.{name} as a number; Trainable makes it a parameter itself")
    own = {} if METHODS.get(method.name) is kind else {TARGET: f"{kind.__module__}.{kind.__qualname__}"}
    loss = None if task.own_loss is None else getattr(task.own_loss, "__qualname__", type(task.own_loss).__qualname__)
    config: dict[str, Any] = task.imaging.model_dump(exclude={"device", "dtype"}) | {
        "dtype": str(task.imaging.like.dtype).removeprefix("torch."),
        "method": {"name": method.name, **own, **dict(method)},
        "prior": model._own_prior and {TARGET: model._own_prior},
        "train": task.settings.model_dump() | {"loss": task.loss},
        "own_loss": loss,
        "data": None,
        "inputs": [],
    }
    return json.loads(json.dumps(config, default=str))


def restore(model: Trainable, tensors: Mapping[str, Tensor], path: Path) -> None:
    """Load `tensors`, which must be exactly the model's."""
    found = {name: _described(each) for name, each in tensors.items()}
    expected = {  # a lazy layer takes the shape that it is given
        name: found.get(name, "one") if nn.parameter.is_lazy(each) else _described(each)
        for name, each in model.state_dict().items()
    }
    for name in sorted(expected.keys() | found.keys()):
        if expected.get(name) != found.get(name):
            owner = model._own_prior if model._own_prior and name.startswith("network.") else "its solver"
            raise InputError(
                f"{path}: its weights do not match {owner}, in {name!r}: the file has {found.get(name, 'none')}, "
                f"and {expected.get(name, 'none')} is needed"
            )
    model.load_state_dict(tensors)


def _described(tensor: Tensor) -> str:
    return f"a {'complex' if tensor.is_complex() else 'real'} {tuple(tensor.shape)}"


def stored_config(run: str | os.PathLike[str]) -> dict[str, Any]:
    """The config that a run was trained with."""
    return read_weights(_file_of(run))[1]["config"]


def load(run: str | os.PathLike[str], *, method: type[Method] | None = None, prior: Prior | None = None) -> Trainable:
    """The model that `torchsar train` or `fit` left in the folder `run`, with its parameters frozen.

    For a method of your own, pass its class as `method`. For a network of your own, pass one as `prior`, as to
    `Trainable`; it is given the run's weights.

    >>> load("nowhere")
    Traceback (most recent call last):
    torchsar.core.errors.InputError: nowhere: no such file; give the output folder of `torchsar train`
    """
    tensors, facts = read_weights(path := _file_of(run))
    model = build(facts["config"], method, prior)
    restore(model, tensors, path)
    trained = (facts["config"].get("prior") or {}).get(TARGET, "")
    if model._own_prior and model._own_prior.rpartition(".")[2] != trained.rpartition(".")[2]:
        doubt = f"the weights fit {model._own_prior}, but were trained for {trained}"
        warnings.warn(doubt, ModelWarning, stacklevel=2)
    return model.requires_grad_(False).eval()


def _file_of(run: str | os.PathLike[str]) -> Path:
    return Path(run) / WEIGHTS if Path(run).is_dir() else Path(run)


def ship(run: str, edition: int | None = None) -> None:
    """Make the network of a run one that comes with torchsar. Of its inputs it keeps only the names.

    A network that is shipped as a later `edition` than its own gets the new output untrained.
    """
    tensors, facts = read_weights(_file_of(run))
    config = facts["config"] | {"inputs": [Path(each).name for each in facts["config"]["inputs"]]}
    if METHODS[config["method"]["name"]]().gives().covariance:
        write(PAIR_WEIGHTS, tensors, {"config": config})
        return
    own = config["method"]["edition"]
    edition = edition or own
    for name in ("network.head.weight", "network.head.bias"):
        tensors[name] = torch.cat([tensors[name], tensors[name].new_zeros(edition - own, *tensors[name].shape[1:])])
    write(EDITIONS[edition], tensors, {"config": config | {"method": config["method"] | {"edition": edition}}})
