"""`torchsar experiment`."""

import argparse
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from torchsar.cli.launch import launch, progress_bar
from torchsar.cli.settings import RunSettings
from torchsar.cli.sweep import Summary
from torchsar.core.errors import InputError, unknown
from torchsar.core.version import __version__
from torchsar.io.writers.config import shipped_options, write_config
from torchsar.io.writers.folder import staged, write_report
from torchsar.io.writers.tables import markdown_table, write_table


def run(arguments: argparse.Namespace) -> None:
    names = shipped_options("experiment")
    if not arguments.words:
        raise InputError(f"name an experiment: {', '.join(names)}")
    name = arguments.words.pop(0)
    if name not in names:
        raise unknown("experiment", name, names)
    launch(f"experiment/{name}", partial(_job, name), arguments)


def _job(name: str, config: dict[str, Any], inputs: list[str], folder: Path) -> Summary:
    settings = RunSettings.parse({key: config[key] for key in RunSettings.model_fields})
    keys = {key: value for key, value in config.items() if key not in ("output", "overwrite")}
    experiment = import_module(f"torchsar.experiments.{name}").Experiment.parse(keys)
    if inputs and not experiment.takes_files:
        raise InputError(f"experiment {name!r} takes no file, but got {inputs[0]!r}")
    with progress_bar(name) as progress:
        outcome = experiment.run(inputs, progress)
    with staged(folder, settings.overwrite) as stage:
        for title, figure in outcome.figures.items():
            figure.savefig(stage / f"{title}.png")
        for title, rows in outcome.tables.items():
            write_table(stage / f"{title}.csv", rows)
        write_config(stage, config, inputs)
        write_report(stage, {"torchsar": __version__, "experiment": name, "tables": outcome.tables})
    for title, rows in outcome.tables.items():
        print(f"{title}\n\n{markdown_table(rows)}\n")
    print(f"wrote {', '.join(f'{title}.png' for title in outcome.figures)} and the tables to {folder}")
    last = next(iter(outcome.tables.values()))[-1]
    return {name: value for name, value in last.items() if isinstance(value, float) and "SNR" not in name}
