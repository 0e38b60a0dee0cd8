"""The training loop, on one process or on several."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
import torch.distributed as distributed
from torch import Tensor, nn

from torchsar.errors import InputError
from torchsar.formats.weights import read_weights
from torchsar.learning import storage
from torchsar.learning.model import Trainable
from torchsar.learning.optimizers import Optimizer
from torchsar.learning.task import Task
from torchsar.solvers.driver import Progress


class _Objective(nn.Module):
    """The model as DistributedDataParallel wants it: one forward call per step."""

    def __init__(self, model: Trainable, task: Task) -> None:
        super().__init__()
        self.model, self.task = model, task

    def forward(self, indices: Sequence[int]) -> Tensor:
        # A parameter that a short solve leaves unused must still get a gradient on every process.
        unused = sum(0 * parameter.sum() for parameter in self.model.parameters())
        return self.task.mean_loss(self.model.method, "training", indices) + unused


def train(
    model: Trainable, task: Task, progress: Progress, folder: Path | None = None, config: dict[str, Any] | None = None
) -> list[dict[str, Any]]:
    """Train `model`, and return a row of metrics per step. A checkpoint in `folder` is kept, and resumed from."""
    settings, (rank, processes) = task.settings, world()
    if settings.batch_size % processes:
        raise InputError(f"train.batch_size={settings.batch_size} must be a multiple of the {processes} processes")
    model.to(task.options.like.device, task.options.like.dtype.to_real())
    rates = settings.learning_rate, settings.network_learning_rate
    optimizer = Optimizer(model, settings.optimizer, rates, settings.steps)
    checkpoint = folder and folder / storage.CHECKPOINT
    rows = _resume(checkpoint, model, optimizer, config) if checkpoint and checkpoint.exists() else []
    objective: nn.Module = _Objective(model, task)
    if processes > 1:
        objective = nn.parallel.DistributedDataParallel(objective)

    def validated() -> dict[str, float]:
        model.eval()  # or dropout would stay on, and batch norms would learn from the held-out examples
        with torch.no_grad():
            return {"validation (dB)": float(task.mean_loss(model.method, "validation"))}

    def keep() -> None:
        if checkpoint and rank == 0:
            _save(checkpoint, model, optimizer, {"config": config, "rows": rows})

    if not rows:
        rows.append({"step": 0, **validated()})
        keep()
    for step in range(len(rows), settings.steps + 1):
        model.train()
        optimizer.schedule(step)
        optimizer.zero_grad()
        loss = objective(range(step * settings.batch_size + rank, (step + 1) * settings.batch_size, processes))
        loss.backward()
        loss = loss.detach() / processes
        if processes > 1:
            distributed.all_reduce(loss)
        if not (loss + nn.utils.clip_grad_norm_(model.parameters(), 10.0)).isfinite():
            kept = f"; the last good checkpoint is {checkpoint}" if checkpoint else ""
            raise InputError(f"the loss or its gradient turned NaN at step {step}{kept}; lower train.learning_rate")
        optimizer.step()
        is_due = step % settings.validate_every == 0 or step == settings.steps
        rows.append({"step": step, "training (dB)": float(loss), **(validated() if is_due else {})})
        if is_due and math.isfinite(rows[-1]["validation (dB)"]):
            keep()
        progress(step, settings.steps)
    model.eval()
    return rows


def world() -> tuple[int, int]:
    """This process's rank, and the number of processes."""
    return (
        (distributed.get_rank(), distributed.get_world_size())
        if distributed.is_available() and distributed.is_initialized()
        else (0, 1)
    )


def _save(path: Path, model: Trainable, optimizer: torch.optim.Optimizer, facts: dict[str, Any]) -> None:
    moments = optimizer.state_dict()["state"]
    tensors = {f"optimizer.{index}.{name}": each for index, state in moments.items() for name, each in state.items()}
    storage.write(path, tensors | {f"model.{name}": each for name, each in model.state_dict().items()}, facts)


def _resume(
    path: Path, model: Trainable, optimizer: torch.optim.Optimizer, config: dict[str, Any] | None
) -> list[dict[str, Any]]:
    tensors, facts = read_weights(path)
    if not _is_same_run(facts["config"], config):
        raise InputError(
            f"{path} is from a run with other settings; choose another output folder, or set overwrite=true"
        )
    storage.restore(model, {name[6:]: each for name, each in tensors.items() if name.startswith("model.")}, path)
    moments: dict[int, dict[str, Tensor]] = {}
    for name, tensor in tensors.items():
        if name.startswith("optimizer."):
            _, index, kind = name.split(".")
            moments.setdefault(int(index), {})[kind] = tensor
    optimizer.load_state_dict({**optimizer.state_dict(), "state": moments})
    return facts["rows"]


def _is_same_run(stored: Any, config: Any) -> bool:
    """A checkpoint of an earlier release lacks the keys that came later."""
    if not (isinstance(stored, dict) and isinstance(config, dict)):
        return stored == config
    return all(key in config and _is_same_run(value, config[key]) for key, value in stored.items())
