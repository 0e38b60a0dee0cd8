"""`torchsar train`."""

import argparse
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import torch.distributed as distributed

from torchsar.cli import stored_config
from torchsar.cli.launch import ComputeSettings, launch, progress_bar
from torchsar.cli.stored_config import absolute
from torchsar.cli.sweep import Summary
from torchsar.errors import InputError
from torchsar.learning import evaluation, storage
from torchsar.learning.datasets import Simulated
from torchsar.learning.task import Task, Training, dataset_of
from torchsar.learning.training import train, world
from torchsar.output.folder import staged, write_report
from torchsar.output.tables import markdown_table, write_table
from torchsar.version import __version__


class _TrainSettings(ComputeSettings):
    method: dict[str, Any]
    data: Simulated
    train: Training


def run(arguments: argparse.Namespace) -> None:
    launch("train_learned" if "method=learned" in arguments.words else "train", _job, arguments)


def _job(config: dict[str, Any], inputs: list[str], folder: Path) -> Summary:
    settings = _TrainSettings.parse(config)
    # Where the run computes and writes is no part of what it learns.
    identity = {
        key: value
        for key, value in settings.model_dump(mode="json").items()
        if key not in ("output", "overwrite", "device")
    }
    identity["inputs"] = absolute(inputs)
    model = storage.build(identity)
    with _processes(settings) as settings:
        is_first, checkpoint = world()[0] == 0, folder / storage.CHECKPOINT
        task = Task(settings.data, settings.train, settings.imaging())
        if inputs:
            files = dataset_of(inputs, settings.train, model.untrained.name, settings.input)
            task = Task(files, settings.train, settings.imaging(), mixed_in=settings.data)
        if is_first and settings.overwrite:
            checkpoint.unlink(missing_ok=True)
        if is_first and checkpoint.exists():
            print(f"resuming from {checkpoint}")
        if world()[1] > 1:
            distributed.barrier()
        with progress_bar("training", hidden=not is_first) as progress:
            rows = train(model, task, progress, folder, identity)
    if not is_first:
        return {}

    table = evaluation.compare(model, task, "validation")
    with staged(folder, settings.overwrite) as stage:
        storage.write(stage / storage.WEIGHTS, model.state_dict(), {"config": identity})
        write_table(stage / "metrics.csv", rows, ["step", "training (dB)", "validation (dB)"])
        evaluation.learning_curves(rows).savefig(stage / "curves.png")
        evaluation.parameter_plot(model).savefig(stage / "parameters.png")
        evaluation.contact_sheet(model, task, "validation").savefig(stage / "preview.png")
        stored_config.save(stage, config, inputs)
        write_report(stage, {"torchsar": __version__, "validation": table, "learned": model.values()})
    print(f"{markdown_table(table)}\n\nwrote the run; use it with: torchsar reconstruct FILE weights={folder}")
    return {"validation (dB)": rows[-1]["validation (dB)"]}


@contextmanager
def _processes(settings: _TrainSettings) -> Iterator[_TrainSettings]:
    """Under torchrun, join the other processes and take this one's GPU."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield settings
        return
    if settings.output is None:
        raise InputError("with several processes, name the folder with output=FOLDER, so that all agree on it")
    on_gpu = settings.imaging().like.is_cuda
    if on_gpu:
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
        settings = settings.model_copy(update={"device": f"cuda:{os.environ['LOCAL_RANK']}"})
    distributed.init_process_group("nccl" if on_gpu else "gloo")
    try:
        yield settings
    finally:
        distributed.destroy_process_group()
