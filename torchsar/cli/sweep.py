"""Sweeps: each run leaves a record, wherever it ran, and the records become one table and one plot."""

import json
import math
import shutil
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from torchsar.cli.composer import resolve
from torchsar.cli.memory import keeping_freed_memory
from torchsar.core.errors import InputError, explain
from torchsar.io.writers.folder import replace_file, require_writable
from torchsar.io.writers.pictures import PICTURE
from torchsar.io.writers.tables import markdown_table, write_table
from torchsar.metrics.intervals import Interval
from torchsar.plotting import drawing
from torchsar.plotting.contact_sheet import contact_sheet

Summary = dict[str, float]
"""A run's figures. The first is what an optimizing sweeper minimizes."""
Job = Callable[[dict[str, Any], list[str], Path], Summary]
"""Takes the config, the inputs and the folder to write."""

_RECORDS, _GROUPED = ".runs", "grouped.csv"


def prepare(folder: Path, overwrite: bool) -> None:
    """Raise if `folder` holds an earlier sweep that is not to be replaced."""
    if (folder / _RECORDS).exists() and not overwrite:
        raise InputError(f"{folder} already holds a sweep; choose another output folder, or set overwrite=true")
    shutil.rmtree(folder / _RECORDS, ignore_errors=True)


def run_job(job: Job, inputs: list[str], folder: Path, config: DictConfig) -> float:
    """Run one job and record how it ended. No failure reaches the launcher, which would give up the other runs."""
    runtime = HydraConfig.get()
    keys = dict(word.lstrip("+~").partition("=")[::2] for word in runtime.overrides.task)
    record: dict[str, Any] = {"run": runtime.job.num, "keys": keys, "figures": {}, "error": ""}
    output = folder / str(runtime.sweep.subdir)  # Hydra's own output_dir would be interpolated a second time
    record["picture"] = str(output / PICTURE)
    path = folder / _RECORDS / f"{runtime.job.num}.json"
    replace_file(path, json.dumps(record | {"error": "it did not finish"}).encode())
    print(f"run {runtime.job.num}: {' '.join(runtime.overrides.task)}")
    try:
        values = resolve(config)
        require_writable(output, values["overwrite"] is True)
        with keeping_freed_memory():
            record["figures"] = job(values, inputs, output)
    except Exception as error:
        record["error"] = explain(error) or traceback.format_exception_only(error)[-1].strip()
        print(f"run {runtime.job.num} failed: {explain(error) or traceback.format_exc()}")
    replace_file(path, json.dumps(record).encode())
    return next(iter(record["figures"].values()), math.inf)


def summarize(folder: Path) -> None:
    """Write and print the table of all runs, and plot their first figure. Raise if any failed."""
    records = sorted(
        (json.loads(file.read_text()) for file in (folder / _RECORDS).glob("*.json")), key=lambda each: each["run"]
    )
    if not records:
        return
    names = list(dict.fromkeys(key for record in records for key in record["keys"]))
    varied = [key for key in names if len({record["keys"].get(key) for record in records}) > 1]
    rows = [
        {"run": each["run"], **{key: _number(each["keys"].get(key, "")) for key in varied}, **each["figures"]}
        | ({"error": each["error"]} if each["error"] else {})
        for each in records
    ]
    write_table(folder / "sweep.csv", rows)
    if objective := next((next(iter(record["figures"])) for record in records if record["figures"]), None):
        _plot([row for row in rows if objective in row], varied or ["run"], objective).savefig(folder / "sweep.png")
    pictures = [
        (
            ", ".join(f"{key}={each['keys'].get(key, '')}" for key in varied) or f"run {each['run']}",
            Path(each["picture"]),
        )
        for each in records
        if not each["error"] and Path(each["picture"]).is_file()
    ]
    if pictures:
        contact_sheet(pictures).savefig(folder / "sheet.png")
    print(f"\n{markdown_table(rows)}\n\nwrote {folder / 'sweep.csv'}")
    (folder / _GROUPED).unlink(missing_ok=True)
    if "seed" in varied and objective:
        grouped = _over_seeds([row for row in rows if objective in row], [key for key in varied if key != "seed"])
        write_table(folder / _GROUPED, grouped)
        print(f"\nmeans over the seeds, with 95% intervals:\n\n{markdown_table(grouped)}\n\nwrote {folder / _GROUPED}")
    if failed := sum(bool(record["error"]) for record in records):
        raise InputError(f"{failed} of the sweep's {len(records)} runs failed; the others are in {folder}")


def _over_seeds(rows: list[dict[str, Any]], keys: list[str]) -> list[dict[str, Any]]:
    groups: dict[tuple[Any, ...], list[dict[str, Any]]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    table = []
    for values, runs in groups.items():
        table.append(dict(zip(keys, values, strict=True)) | {"seeds": len(runs)})
        figures = [name for name in runs[0] if name not in (*keys, "run", "seed")]
        for name in (name for name in figures if all(name in each for each in runs)):
            table[-1] |= dict(zip((name, f"± {name}"), Interval.of([each[name] for each in runs]), strict=True))
    return table


def _number(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _plot(rows: list[dict[str, Any]], keys: list[str], objective: str) -> Any:
    figure, (axes,) = drawing.new_figure(1, len(keys), 0.8, 4.0)
    for each, key in zip(axes, keys, strict=True):
        values = [row[key] for row in rows]
        is_numeric = not any(isinstance(value, str) for value in values)
        each.plot(
            values if is_numeric else [str(value).replace("$", r"\$") for value in values],
            [row[objective] for row in rows],
            "o",
        )
        is_wide = is_numeric and 0 < 10 * min(values) <= max(values)
        each.set(xlabel=key, ylabel=objective, **({"xscale": "log"} if is_wide else {}))
    return figure
