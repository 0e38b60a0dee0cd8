"""The folder of a finished training run."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchsar.core.version import __version__
from torchsar.io.writers.config import write_config
from torchsar.io.writers.folder import staged, write_report
from torchsar.io.writers.tables import write_table
from torchsar.learning import evaluation, storage
from torchsar.learning.model import Trainable
from torchsar.learning.task import Task


def write_run(
    folder: Path,
    overwrite: bool,
    model: Trainable,
    task: Task,
    rows: Sequence[dict[str, Any]],
    identity: Mapping[str, Any],
    config: Mapping[str, Any],
) -> list[dict[str, Any]]:
    """The weights carry the `identity`, and `config.yaml` has the `config`. Returns the table of validation losses."""
    table = evaluation.summary(evaluation.losses_of(model, task, "validation"), task)
    with staged(folder, overwrite) as stage:
        storage.write(stage / storage.WEIGHTS, model.state_dict(), {"config": identity})
        write_table(stage / "metrics.csv", rows, ["step", "training (dB)", "validation (dB)"])
        evaluation.learning_curves(rows, "loss" if task.own_loss else "loss (dB)").savefig(stage / "curves.png")
        evaluation.parameter_plot(model).savefig(stage / "parameters.png")
        evaluation.contact_sheet(model, task, "validation").savefig(stage / "preview.png")
        write_config(stage, config, identity["inputs"])
        write_report(stage, {"torchsar": __version__, "validation": table, "learned": model.values()})
    return table
