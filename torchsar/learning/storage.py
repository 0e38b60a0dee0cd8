"""Storing a trained model, and making it again from its file."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.version import WEIGHTS_VERSION
from torchsar.io.weights import checksum, read_weights
from torchsar.io.writers.folder import replace_file
from torchsar.learning.model import Trainable
from torchsar.methods.base import Method
from torchsar.methods.learned import SHIPPED_WEIGHTS
from torchsar.methods.registry import TARGET, make_method

WEIGHTS = "weights.safetensors"
CHECKPOINT = "checkpoint.safetensors"


def write(path: Path, tensors: Mapping[str, Tensor], facts: Mapping[str, Any]) -> None:
    """Replace the file in one step, so that a kill leaves the old one."""
    tensors = {name: each.detach().cpu().contiguous() for name, each in tensors.items()}
    text = json.dumps(facts)
    metadata = {"format_version": str(WEIGHTS_VERSION), "facts": text, "sha256": checksum(tensors, text)}
    replace_file(path, safetensors.torch.save(tensors, metadata))


def build(config: Mapping[str, Any], kind: type[Method] | None = None) -> Trainable:
    """The untrained model of a training config. `kind` is the class of a method from outside the package."""
    keys, train = dict(config["method"]), config["train"]
    name, target = keys.pop("name"), keys.pop(TARGET, None)
    if target is not None and (kind is None or kind.__name__ != target.rpartition(".")[2]):
        raise InputError(
            f"these weights are for the method {target}, which is never imported on a file's word; "
            "name it with method= as in training, or pass its class to load"
        )
    method = make_method(kind if target and kind else name, keys)
    if (estimate := method.gives().estimate) != "image":
        raise InputError(f"method {name!r} cannot be trained on images; give ts.learning.fit the true {estimate}")
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config["seed"])
        return Trainable(method, **{key: train[key] for key in ("learn", "per_iteration", "prior", "gradient")})


def restore(model: Trainable, tensors: Mapping[str, Tensor], path: Path) -> None:
    """Load `tensors`, which must be exactly the model's."""
    expected = {name: each.shape for name, each in model.state_dict().items()}
    found = {name: each.shape for name, each in tensors.items()}
    for name in sorted(expected.keys() | found.keys()):
        if expected.get(name) != found.get(name):
            raise InputError(f"{path}: its weights do not match its solver, in {name!r}")
    model.load_state_dict(tensors)


def load_with_config(run: str | os.PathLike[str], kind: type[Method] | None = None) -> tuple[Trainable, dict[str, Any]]:
    """A trained model, and the config that it was trained with."""
    path = Path(run) / WEIGHTS if Path(run).is_dir() else Path(run)
    tensors, facts = read_weights(path)
    model = build(facts["config"], kind)
    restore(model, tensors, path)
    return model.requires_grad_(False).eval(), facts["config"]


def load(run: str | os.PathLike[str], *, method: type[Method] | None = None) -> Trainable:
    """The model that `torchsar train` left in the folder `run`, with its parameters frozen.

    For a method of your own, pass its class as `method`.

    >>> load("nowhere")
    Traceback (most recent call last):
    torchsar.core.errors.InputError: nowhere: no such file; give the output folder of `torchsar train`
    """
    return load_with_config(run, method)[0]


def ship(run: str) -> None:
    """Make the network of a run the one that comes with torchsar. Of its inputs it keeps only the names."""
    model, config = load_with_config(run)
    names = [Path(each).name for each in config["inputs"]]
    write(SHIPPED_WEIGHTS, model.state_dict(), {"config": config | {"inputs": names}})
