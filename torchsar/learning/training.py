"""The training loop, on one process or on several."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
import torch.distributed as distributed
from torch import Tensor, nn

from torchsar.core.errors import InputError, ModelWarning
from torchsar.core.processes import ProcessGroup
from torchsar.core.reuse import reusing
from torchsar.learning.checkpoints import Run
from torchsar.learning.model import Trainable
from torchsar.learning.optimizers import Optimizer
from torchsar.learning.task import Task, example_seed
from torchsar.solvers.driver import Progress

_STEEPEST = 10.0  # the norm of the gradient of a loss in dB; the user's has a scale of its own


class _Objective(nn.Module):
    """The model as DistributedDataParallel wants it: one forward call per step."""

    def __init__(self, model: Trainable, task: Task) -> None:
        super().__init__()
        self.model, self.task = model, task

    def forward(self, indices: Sequence[int]) -> Tensor:
        # A parameter that a short solve leaves unused must still get a gradient on every process.
        unused = sum(0 * parameter.sum().real for parameter in self.model.parameters())
        return self.task.mean_loss(self.model.method, "training", indices) + unused


def _set_to_train(model: Trainable) -> None:
    """A part that is frozen keeps its batch statistics too, and has no dropout."""
    model.train()
    for module in model.modules():
        if (parameters := list(module.parameters())) and not any(each.requires_grad for each in parameters):
            module.eval()


@contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    """So that a network's dropout is the same in a run that resumes. The caller's random numbers go on as they were."""
    is_cpu = device.type == "cpu"
    with torch.random.fork_rng([] if is_cpu else [device], device_type="cuda" if is_cpu else device.type):
        torch.default_generator.manual_seed(seed)
        if not is_cpu and (seed_device := getattr(getattr(torch, device.type), "manual_seed", None)):
            seed_device(seed)
        yield


@reusing()
def train(model: Trainable, task: Task, progress: Progress, run: Run | None = None) -> list[dict[str, Any]]:
    """Train `model`, and return a row of metrics per step. A `run` keeps a checkpoint, and resumes from it."""
    settings, group = task.settings, ProcessGroup.current()
    rank, processes = group.rank, group.size
    if settings.batch_size % processes:
        raise InputError(f"train.batch_size={settings.batch_size} must be a multiple of the {processes} processes")
    device = task.imaging.like.device
    model.to(device, task.imaging.like.dtype.to_real())
    rates = settings.learning_rate, settings.network_learning_rate
    optimizer = Optimizer(model, settings.optimizer, rates, settings.steps)
    facts = run.restore(model, optimizer) if run else {}
    rows, is_kept = facts.get("rows", []), bool(facts)
    objective: nn.Module = _Objective(model, task)
    if processes > 1:
        objective = nn.parallel.DistributedDataParallel(objective)

    def validated() -> dict[str, float]:
        model.eval()  # or dropout would stay on, and batch norms would learn from the held-out examples
        with torch.no_grad():
            return {"validation (dB)": float(task.mean_loss(model.method, "validation"))}

    def keep() -> None:
        nonlocal is_kept
        is_kept = True
        if run and rank == 0:
            run.save(model, optimizer, facts | {"rows": rows})

    if not rows:
        rows.append({"step": 0, **validated()})
        if run and not run.checkpoint.exists():  # an earlier run's stays until this one has learned something
            keep()
    for step in range(len(rows), settings.steps + 1):
        _set_to_train(model)
        optimizer.schedule(step)
        optimizer.zero_grad()
        end = (step + 1) * settings.batch_size
        end = min(end, settings.batch_size + task.total) if task.total and processes == 1 else end
        with _seeded(example_seed(task.imaging.seed, "training", step * settings.batch_size + rank), device):
            with torch.autocast(device.type, torch.bfloat16) if settings.autocast else nullcontext():
                loss = objective(range(step * settings.batch_size + rank, end, processes))
            loss.backward()
        loss = loss.detach() / processes
        if processes > 1:
            distributed.all_reduce(loss)
        slope = nn.utils.clip_grad_norm_(model.parameters(), math.inf if task.own_loss else _STEEPEST)
        if step == 1 and slope == 0:
            reason = "a hard threshold, a detached image or a weight that leaves nothing would do that"
            warnings.warn(f"no parameter has a gradient, so none may be learned; {reason}", ModelWarning, stacklevel=2)
        if not (loss + slope).isfinite():
            kept = f"; the last good checkpoint is {run.checkpoint}" if run and is_kept else ""
            raise InputError(f"the loss or its gradient turned NaN at step {step}{kept}; lower train.learning_rate")
        optimizer.step()
        is_due = step % settings.validate_every == 0 or step == settings.steps
        rows.append({"step": step, "training (dB)": float(loss), **(validated() if is_due else {})})
        if is_due and math.isfinite(rows[-1]["validation (dB)"]):
            keep()
        progress(step, settings.steps)
    model.eval()
    return rows
