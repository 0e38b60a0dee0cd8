"""The training loop, on one process or on several."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
import torch
import torch.distributed as distributed
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor, nn

from torchsar.errors import InputError
from torchsar.formats.image_file import as_source
from torchsar.learning import storage
from torchsar.learning.datasets import Example, Files, Simulated
from torchsar.learning.losses import Loss, in_db, score
from torchsar.learning.model import Prior, Trainable
from torchsar.measurements.base import Measurement
from torchsar.measurements.grids import GridRequest
from torchsar.measurements.options import ImagingOptions
from torchsar.methods.base import Method
from torchsar.settings import Settings
from torchsar.solvers.driver import Gradient, Progress

Split = Literal["training", "validation", "test"]


class Training(Settings):
    """The keys of conf/train."""

    steps: PositiveInt
    batch_size: PositiveInt
    learning_rate: PositiveFloat
    network_learning_rate: PositiveFloat
    loss: Loss | None
    hidden_share: float = Field(gt=0, lt=1)
    learn: list[str] | None
    per_iteration: bool
    prior: Prior
    gradient: Gradient
    validate_every: PositiveInt
    examples: PositiveInt
    crop: PositiveInt | None


@dataclass(frozen=True)
class Task:
    """What to learn from: the examples, where they are solved, and how they are scored."""

    dataset: Simulated | Files
    settings: Training
    options: ImagingOptions

    @property
    def loss(self) -> Loss:
        """The loss asked for, or else the one that suits the data."""
        if isinstance(self.dataset, Files):
            return self.settings.loss or "hidden"
        return self.settings.loss or ("log_power" if self.dataset.scene == "speckle" else "complex")

    def cases(self, split: Split, indices: Sequence[int]) -> Iterator[tuple[Measurement, Example, int]]:
        """The examples with these numbers, each with a seed for what is to be hidden of it."""
        seeds = [
            int(np.random.SeedSequence([self.options.seed, get_args(Split).index(split), index]).generate_state(1)[0])
            for index in indices
        ]
        # What is hidden must depend on the example alone, and not on its batch.
        for group in [[seed] for seed in seeds] if self.loss == "hidden" else [seeds]:
            examples = (
                self.dataset.draw(group, split != "training")
                if isinstance(self.dataset, Files)
                else self.dataset.draw(group)
            )
            for example in examples:
                options = (
                    self.options
                    if example.grid is None
                    else replace(self.options, request=GridRequest.of(example.grid))
                )
                yield options.measure(as_source(example.data), Method().working_images()), example, group[0]

    def scores(self, method: Method, split: Split, indices: Sequence[int]) -> Iterator[Tensor]:
        """The losses of `method` on the examples with these numbers."""
        for measurement, example, seed in self.cases(split, indices):
            yield score(method, measurement, example.truth, self.loss, self.settings.hidden_share, seed)

    def mean_loss(self, method: Method, split: Split, indices: Sequence[int] | None = None) -> Tensor:
        """In dB, over the examples with these numbers, or over the split's fixed ones."""
        indices = range(self.settings.examples) if indices is None else indices
        return torch.stack([in_db(each).mean() for each in self.scores(method, split, indices)]).mean()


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
    network = [] if model.network is None else list(model.network.parameters())
    rates = settings.learning_rate, settings.network_learning_rate
    optimizer = torch.optim.Adam([{"params": list(model.settings.parameters())}, {"params": network}])
    checkpoint = folder and folder / storage.CHECKPOINT
    rows = _resume(checkpoint, model, optimizer, config) if checkpoint and checkpoint.exists() else []
    objective: nn.Module = _Objective(model, task)
    if processes > 1:
        objective = nn.parallel.DistributedDataParallel(objective)

    def validated() -> dict[str, float]:
        with torch.no_grad():
            return {"validation (dB)": float(task.mean_loss(model.method, "validation"))}

    def keep() -> None:
        if checkpoint and rank == 0:
            _save(checkpoint, model, optimizer, {"config": config, "rows": rows})

    if not rows:
        rows.append({"step": 0, **validated()})
        keep()
    for step in range(len(rows), settings.steps + 1):
        for group, rate in zip(optimizer.param_groups, rates, strict=True):
            group["lr"] = rate * (1 + math.cos(math.pi * (step - 1) / settings.steps)) / 2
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
    tensors, facts = storage.read(path)
    if facts["config"] != config:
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
