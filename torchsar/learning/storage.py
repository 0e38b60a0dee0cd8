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

from torchsar.errors import InputError
from torchsar.formats.weights import checksum, read_weights
from torchsar.learning.model import Trainable
from torchsar.methods.learned import SHIPPED_WEIGHTS
from torchsar.methods.registry import make_method
from torchsar.output.folder import replace_file
from torchsar.version import FORMAT_VERSION

WEIGHTS = "weights.safetensors"
CHECKPOINT = "checkpoint.safetensors"


def write(path: Path, tensors: Mapping[str, Tensor], facts: Mapping[str, Any]) -> None:
    """Replace the file in one step, so that a kill leaves the old one."""
    tensors = {name: each.detach().cpu().contiguous() for name, each in tensors.items()}
    text = json.dumps(facts)
    metadata = {"format_version": str(FORMAT_VERSION), "facts": text, "sha256": checksum(tensors, text)}
    replace_file(path, safetensors.torch.save(tensors, metadata))


def build(config: Mapping[str, Any]) -> Trainable:
    """The untrained model of a training config."""
    keys, train = dict(config["method"]), config["train"]
    options = {key: train[key] for key in ("learn", "per_iteration", "prior", "gradient")}
    if keys["name"] in ("matched", "pfa"):
        raise InputError(f"method {keys['name']!r} has nothing to train; choose an iterative one such as point")
    if keys["name"] == "anisotropy":
        raise InputError("method 'anisotropy' cannot be trained on images; give ts.learning.fit the true responses")
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config["seed"])
        return Trainable(make_method(keys.pop("name"), keys), **options)


def restore(model: Trainable, tensors: Mapping[str, Tensor], path: Path) -> None:
    """Load `tensors`, which must be exactly the model's."""
    expected = {name: each.shape for name, each in model.state_dict().items()}
    found = {name: each.shape for name, each in tensors.items()}
    for name in sorted(expected.keys() | found.keys()):
        if expected.get(name) != found.get(name):
            raise InputError(f"{path}: its weights do not match its solver, in {name!r}")
    model.load_state_dict(tensors)


def load_with_config(run: str | os.PathLike[str]) -> tuple[Trainable, dict[str, Any]]:
    """A trained model, and the config that it was trained with."""
    path = Path(run) / WEIGHTS if Path(run).is_dir() else Path(run)
    tensors, facts = read_weights(path)
    model = build(facts["config"])
    restore(model, tensors, path)
    return model.requires_grad_(False).eval(), facts["config"]


def load(run: str | os.PathLike[str]) -> Trainable:
    """The model that `torchsar train` left in the folder `run`, with its parameters frozen.

    >>> load("nowhere")
    Traceback (most recent call last):
    torchsar.errors.InputError: nowhere: no such file; give the output folder of `torchsar train`
    """
    return load_with_config(run)[0]


def ship(run: str) -> None:
    """Make the network of a run the one that comes with torchsar. Of its inputs it keeps only the names."""
    model, config = load_with_config(run)
    names = [Path(each).name for each in config["inputs"]]
    write(SHIPPED_WEIGHTS, model.state_dict(), {"config": config | {"inputs": names}})
