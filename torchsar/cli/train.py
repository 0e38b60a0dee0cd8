"""`torchsar train`."""

import argparse
from pathlib import Path
from typing import Any

from torchsar.cli.identity import files_named_by
from torchsar.cli.launch import launch, progress_bar
from torchsar.cli.method_configs import own_class
from torchsar.cli.own_classes import own_prior, prior_keys
from torchsar.cli.settings import ComputeSettings
from torchsar.cli.sweep import Summary
from torchsar.core.processes import joined
from torchsar.io.stamps import content_digest
from torchsar.io.writers.config import absolute
from torchsar.io.writers.tables import markdown_table
from torchsar.learning import storage
from torchsar.learning.checkpoints import Run, implied_keys
from torchsar.learning.datasets import Simulated, training_files
from torchsar.learning.runs import write_run
from torchsar.learning.task import Task, Training, dataset_of
from torchsar.learning.training import train
from torchsar.methods.registry import TARGET


class _TrainSettings(ComputeSettings):
    method: dict[str, Any]
    prior: Any = None
    data: Simulated
    train: Training


def run(arguments: argparse.Namespace) -> None:
    launch("train", _job, arguments)


def _job(config: dict[str, Any], inputs: list[str], folder: Path) -> Summary:
    settings, checkpoint = _TrainSettings.parse(config), folder / storage.CHECKPOINT
    config = config if settings.overwrite else config | implied_keys(checkpoint, config["method"])
    settings = _TrainSettings.parse(config).for_this_process()
    # Where the run computes and writes is no part of what it learns.
    identity = {key: value for key, value in config.items() if key not in ("output", "overwrite", "device")}
    identity |= settings.model_dump(mode="json", include={"data", "train"})
    identity |= {"inputs": absolute(inputs), "prior": prior_keys(settings.prior)}
    model = storage.build(identity, own_class(settings.method), own_prior(settings.prior, settings.seed))
    with joined(gradients_on=settings.like.device) as group:
        is_first, task = group.rank == 0, Task(settings.data, settings.train, settings)
        if inputs:
            files = dataset_of(inputs, settings.train, model.untrained, settings.input)
            task = Task(files, settings.train, settings, mixed_in=settings.data)
        read = [*(training_files(inputs) if inputs else ()), *files_named_by(config)]
        run = Run(checkpoint, identity, content_digest(read), resumes=not settings.overwrite)
        run.require_same()
        if is_first and run.resumes and checkpoint.exists():
            print(f"resuming from {checkpoint}")
        group.gather()
        with progress_bar("training", hidden=not is_first) as progress:
            rows = train(model, task, progress, run)
    if not is_first:
        return {}

    table = write_run(folder, settings.overwrite, model, task, rows, identity, config)
    own = f" prior={identity['prior'][TARGET]}" if identity["prior"] else ""
    own += ", and with its --config-dir and method=" if TARGET in settings.method else ""
    print(f"{markdown_table(table)}\n\nwrote the run; use it with: torchsar reconstruct FILE weights={folder}{own}")
    return {"validation (dB)": rows[-1]["validation (dB)"]}
