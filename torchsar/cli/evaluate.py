"""`torchsar evaluate`."""

import argparse
from pathlib import Path
from typing import Any

from torchsar.cli import stored_config
from torchsar.cli.launch import launch
from torchsar.cli.method_configs import own_class
from torchsar.cli.settings import ComputeSettings
from torchsar.cli.sweep import Summary
from torchsar.core.errors import InputError
from torchsar.core.version import __version__
from torchsar.io.writers.folder import staged, write_report
from torchsar.io.writers.tables import markdown_table, write_table
from torchsar.learning import evaluation, storage
from torchsar.learning.datasets import Simulated
from torchsar.learning.task import Task, Training, dataset_of


class _EvaluateSettings(ComputeSettings):
    weights: Path | None
    method: dict[str, Any] | None = None
    examples: Any
    loss: Any


def run(arguments: argparse.Namespace) -> None:
    launch("evaluate", _job, arguments)


def _job(config: dict[str, Any], inputs: list[str], folder: Path) -> Summary:
    settings = _EvaluateSettings.parse(config)
    if settings.weights is None:
        raise InputError("name the run to evaluate with weights=RUN_FOLDER")
    model, trained = storage.load_with_config(settings.weights, own_class(settings.method))
    loss = settings.loss or (None if inputs else trained["train"]["loss"])
    training = Training.parse(trained["train"] | {"examples": settings.examples, "loss": loss})
    is_new = bool(inputs)
    if not is_new and trained["inputs"]:
        inputs = trained["inputs"]
        settings = _EvaluateSettings.parse(config | {key: trained[key] for key in ("input", "grid")})
    task = Task(
        dataset_of(inputs, training, model.untrained, settings.input, for_training=not is_new)
        if inputs
        else Simulated.parse(trained["data"]),
        training,
        settings,
    )
    model.to(settings.like.device)

    table = evaluation.compare(model, task, "test")
    with staged(folder, settings.overwrite) as stage:
        write_table(stage / "table.csv", table)
        evaluation.contact_sheet(model, task, "test").savefig(stage / "preview.png")
        stored_config.save(stage, config, inputs)
        write_report(stage, {"torchsar": __version__, "test": table})
    print(f"{markdown_table(table)}\n\nwrote {folder / 'preview.png'}, with table.csv")
    return {"test (dB)": table[-1][f"{task.loss} loss (dB)"]}
