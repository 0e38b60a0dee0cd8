"""Trained weights and checkpoints, in safetensors with their settings, a checksum and a format version."""

import hashlib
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
from torchsar.learning.model import Trainable
from torchsar.methods.registry import make_method
from torchsar.output.folder import replace_file
from torchsar.version import FORMAT_VERSION

WEIGHTS = "weights.safetensors"
CHECKPOINT = "checkpoint.safetensors"


def write(path: Path, tensors: Mapping[str, Tensor], facts: Mapping[str, Any]) -> None:
    """Replace the file in one step, so that a kill leaves the old one."""
    tensors = {name: each.detach().cpu().contiguous() for name, each in tensors.items()}
    text = json.dumps(facts)
    metadata = {"format_version": str(FORMAT_VERSION), "facts": text, "sha256": _digest(tensors, text)}
    replace_file(path, safetensors.torch.save(tensors, metadata))


def read(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and the facts that `write` stored."""
    if not path.is_file():
        raise InputError(f"{path}: no such file; give the output folder of `torchsar train`")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata, names = file.metadata() or {}, file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except (safetensors.SafetensorError, OSError) as error:
        raise InputError(f"{path}: the file is truncated or damaged ({error})") from None
    if "facts" not in metadata:
        raise InputError(f"{path}: these weights were not written by torchsar")
    if metadata.get("format_version") not in [str(version) for version in range(1, FORMAT_VERSION + 1)]:
        raise InputError(f"{path}: format version {metadata.get('format_version')} is unknown here; upgrade torchsar")
    if metadata.get("sha256") != _digest(tensors, metadata["facts"]):
        raise InputError(f"{path}: the file is damaged, since it does not match its checksum")
    return tensors, json.loads(metadata["facts"])


def _digest(tensors: Mapping[str, Tensor], text: str) -> str:
    digest = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{tuple(tensor.shape)}".encode() + tensor.flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def build(config: Mapping[str, Any]) -> Trainable:
    """The untrained model of a training config."""
    keys, train = dict(config["method"]), config["train"]
    options = {key: train[key] for key in ("learn", "per_iteration", "prior", "gradient")}
    if keys["name"] in ("matched", "pfa"):
        raise InputError(f"method {keys['name']!r} has nothing to train; choose an iterative one such as point")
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
    tensors, facts = read(path)
    model = build(facts["config"])
    restore(model, tensors, path)
    return model.requires_grad_(False), facts["config"]


def load(run: str | os.PathLike[str]) -> Trainable:
    """The model that `torchsar train` left in the folder `run`, with its parameters frozen.

    >>> load("nowhere")
    Traceback (most recent call last):
    torchsar.errors.InputError: nowhere: no such file; give the output folder of `torchsar train`
    """
    return load_with_config(run)[0]
