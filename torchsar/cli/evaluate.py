"""`torchsar evaluate`."""

import argparse
from pathlib import Path
from typing import Any

from torchsar.cli.launch import launch
from torchsar.cli.method_configs import own_class
from torchsar.cli.own_classes import own_prior
from torchsar.cli.settings import ComputeSettings
from torchsar.cli.sweep import Summary
from torchsar.core.errors import InputError
from torchsar.core.version import __version__
from torchsar.io.writers.config import write_config
from torchsar.io.writers.folder import staged, write_report
from torchsar.io.writers.tables import markdown_table, write_table
from torchsar.learning import evaluation, storage
from torchsar.learning.datasets import Simulated
from torchsar.learning.task import Task, Training, dataset_of


class _EvaluateSettings(ComputeSettings):
    weights: Path | None
    method: dict[str, Any] | None = None
    prior: Any = None
    data: dict[str, Any] | None = None
    examples: Any
    loss: Any


def run(arguments: argparse.Namespace) -> None:
    launch("evaluate", _job, arguments)


def _job(config: dict[str, Any], inputs: list[str], folder: Path) -> Summary:
    settings = _EvaluateSettings.parse(config)
    if settings.weights is None:
        raise InputError("name the run to evaluate with weights=RUN_FOLDER")
    trained = storage.stored_config(settings.weights)
    model = storage.load(
        settings.weights, method=own_class(settings.method), prior=own_prior(settings.prior, trained=trained)
    )
    scenes = {key: value for key, value in (settings.data or {}).items() if value is not None}
    is_new, is_other_kind = bool(inputs), bool(inputs or "scene" in scenes)
    loss = settings.loss or (None if is_other_kind else trained["train"]["loss"])
    training = Training.parse(trained["train"] | {"examples": settings.examples, "loss": loss})
    if not is_other_kind and trained["inputs"]:
        inputs = trained["inputs"]
        settings = _EvaluateSettings.parse(config | {key: trained[key] for key in ("input", "grid")})
    if inputs and scenes:
        raise InputError(f"data.{next(iter(scenes))} applies to simulated scenes, not to files; see torchsar benchmark")
    if not (is_other_kind or trained["data"]):
        raise InputError("this run was trained on a dataset in Python; name some files, or scenes such as data=points")
    task = Task(
        dataset_of(inputs, training, model.untrained, settings.input, for_training=not is_new)
        if inputs
        else Simulated.parse((trained["data"] or {}) | scenes, "data."),
        training,
        settings,
    )
    model.to(settings.like.device)

    losses = evaluation.losses_of(model, task, "test")
    table = evaluation.summary(losses, task)
    items = [
        {"solver": name, "item": number, "loss_db": value}
        for name, each in losses.items()
        for number, value in enumerate(each.tolist())
    ]
    with staged(folder, settings.overwrite) as stage:
        write_table(stage / "table.csv", table)
        write_table(stage / "items.csv", items)
        evaluation.contact_sheet(model, task, "test").savefig(stage / "preview.png")
        write_config(stage, config, inputs)
        write_report(stage, {"torchsar": __version__, "test": table})
    print(f"{markdown_table(table)}\n\nwrote {folder / 'preview.png'}, with table.csv and items.csv")
    return {"test (dB)": table[-1][f"{task.loss} loss (dB)"]}
