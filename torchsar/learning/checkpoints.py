"""Keeping a training run, and going on with it only if it is the same run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.io.weights import read_weights
from torchsar.learning import storage
from torchsar.learning.model import Trainable

Facts = dict[str, Any]


@dataclass(frozen=True)
class Run:
    """A run's `checkpoint`, and what tells it from others: its `config`, and a digest of the files that it reads."""

    checkpoint: Path
    config: dict[str, Any]
    input_digest: str
    resumes: bool = True

    def require_same(self) -> None:
        """Raise if it would resume from the checkpoint of another run."""
        if not (self.resumes and self.checkpoint.exists()):
            return
        facts, remedy = read_weights(self.checkpoint)[1], "choose another output folder, or set overwrite=true"
        if not _agrees(facts["config"], self.config):
            raise InputError(f"{self.checkpoint} is from a run with other settings; {remedy}")
        if facts.get("input_digest", self.input_digest) != self.input_digest:
            raise InputError(
                f"{self.checkpoint} is from a run on other data, since its input files have changed; {remedy}"
            )

    def save(self, model: Trainable, optimizer: torch.optim.Optimizer, facts: Facts) -> None:
        moments = optimizer.state_dict()["state"]
        tensors = {
            f"optimizer.{index}.{name}": each for index, state in moments.items() for name, each in state.items()
        }
        tensors |= {f"model.{name}": each for name, each in model.state_dict().items()}
        storage.write(self.checkpoint, tensors, facts | {"config": self.config, "input_digest": self.input_digest})

    def restore(self, model: Trainable, optimizer: torch.optim.Optimizer) -> Facts:
        """Load the checkpoint, if there is one to resume from, and return its facts."""
        if not (self.resumes and self.checkpoint.exists()):
            return {}
        tensors, facts = read_weights(self.checkpoint)
        weights = {name.removeprefix("model."): each for name, each in tensors.items() if name.startswith("model.")}
        storage.restore(model, weights, self.checkpoint)
        moments: dict[int, dict[str, Tensor]] = {}
        for name, tensor in tensors.items():
            if name.startswith("optimizer."):
                _, index, kind = name.split(".")
                moments.setdefault(int(index), {})[kind] = tensor
        optimizer.load_state_dict({**optimizer.state_dict(), "state": moments})
        return facts


def implied_keys(checkpoint: Path, method: dict[str, Any]) -> dict[str, Any]:
    """The keys that a run must take to go on from this checkpoint as it began, whatever their defaults are today."""
    facts = read_weights(checkpoint)[1] if checkpoint.exists() else {}
    changes = facts.get("changed_defaults", {}).items()
    former = {key: before for key, (before, today) in changes if key in method and method[key] == today}
    return facts.get("implied", {}) | {"method": method | former}


def _agrees(stored: Any, config: Any) -> bool:
    """Keys that the checkpoint lacks do not count: they came after it, and `implied_keys` sets any that matter."""
    if not (isinstance(stored, dict) and isinstance(config, dict)):
        return stored == config
    return all(key in config and _agrees(value, config[key]) for key, value in stored.items())
