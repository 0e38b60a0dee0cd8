"""Trained weights and checkpoints: safetensors with their settings, a checksum and a format version."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import torch
from torch import Tensor

from torchsar.errors import InputError
from torchsar.version import FORMAT_VERSION


def read_weights(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and the facts that were stored with them."""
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
    if metadata.get("sha256") != checksum(tensors, metadata["facts"]):
        raise InputError(f"{path}: the file is damaged, since it does not match its checksum")
    return tensors, json.loads(metadata["facts"])


def checksum(tensors: Mapping[str, Tensor], text: str) -> str:
    """Of the tensors and the text of their facts."""
    digest = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{tuple(tensor.shape)}".encode() + tensor.flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
