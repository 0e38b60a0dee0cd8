"""Trained weights and checkpoints: safetensors with their settings, a checksum and a format version."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import torch
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.io.decoding.locations import head_of
from torchsar.io.migrations import migrated_facts


def read_weights(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and the facts that were stored with them."""
    if not path.is_file():
        raise InputError(f"{path}: no such file; give the output folder of `torchsar train`")
    if (head := head_of(path, 9))[8:] != b"{" and head.startswith((b"PK\x03\x04", b"\x80")):
        raise InputError(
            f"{path}: this is a torch pickle, which is never loaded, since it can run code; give the folder of a "
            "run, or load it into your network yourself"
        )
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata, names = file.metadata() or {}, file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except (safetensors.SafetensorError, OSError) as error:
        raise InputError(f"{path}: the file is truncated or damaged ({error})") from None
    if "facts" not in metadata:
        raise InputError(f"{path}: these weights were not written by torchsar")
    try:
        tensors |= {name: torch.view_as_complex(tensors[name]) for name in json.loads(metadata.get("complex", "[]"))}
        facts = migrated_facts(json.loads(metadata["facts"]), metadata.get("format_version"))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, TypeError, KeyError, RuntimeError):
        facts = None
    if facts is None or metadata.get("sha256") != checksum(tensors, metadata["facts"]):
        raise InputError(f"{path}: the file is damaged, since it does not match its checksum")
    return tensors, facts


def checksum(tensors: Mapping[str, Tensor], text: str) -> str:
    """Of the tensors and the text of their facts."""
    digest = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{tuple(tensor.shape)}".encode() + tensor.flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
