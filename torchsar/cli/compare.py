"""`torchsar compare`."""

import argparse
import shutil
from pathlib import Path
from typing import Any

from pydantic import Field

from torchsar.cli.launch import launch, progress_bar
from torchsar.cli.memory import PeakMemory
from torchsar.cli.method_configs import method_of
from torchsar.cli.settings import ComputeSettings
from torchsar.cli.sweep import Summary
from torchsar.core.errors import InputError, in_a_line, unknown
from torchsar.core.version import __version__
from torchsar.data.source import Source
from torchsar.io.reading import open_source
from torchsar.io.writers.config import absolute, write_config
from torchsar.io.writers.folder import staged, write_report
from torchsar.io.writers.pictures import PICTURE, write_grey
from torchsar.io.writers.tables import markdown_table, write_table
from torchsar.methods.base import Method
from torchsar.methods.registry import METHODS, TARGET
from torchsar.methods.training import training_traits
from torchsar.pipeline.partition import Execution
from torchsar.pipeline.plan import make_plan, why_unsuited
from torchsar.pipeline.reconstruct import run_plan
from torchsar.pipeline.result import view_of
from torchsar.pipeline.scoring import HIDDEN, SPLIT_LOOK, Scorer, winners
from torchsar.plotting import drawing
from torchsar.plotting.scale import Scale
from torchsar.solvers.driver import part_of


class _CompareSettings(ComputeSettings):
    methods: list[str] | None = Field(min_length=1)
    own_methods: dict[str, dict[str, Any]]
    hidden_share: float = Field(ge=0, lt=1)
    db_range: Any


def run(arguments: argparse.Namespace) -> None:
    launch("compare", _job, arguments)


def _job(config: dict[str, Any], inputs: list[str], folder: Path) -> Summary:
    if not inputs:
        raise InputError("no file was given; try `torchsar compare FILE`")
    settings = _CompareSettings.parse(config)
    source = open_source(inputs, **settings.reading)
    methods = _methods(settings, source)
    scorer = Scorer.of(source, settings, settings.hidden_share)
    matched = scorer.matched.matched_power
    scale = Scale.showing(matched.reshape(-1, *matched.shape[-2:])[0]).spanning(settings.db_range)

    rows: list[dict[str, Any]] = []
    panels = []
    with staged(folder, settings.overwrite) as stage:
        with progress_bar("comparing") as progress:
            for index, (name, method) in enumerate(methods.items()):
                try:
                    with PeakMemory(matched.device) as memory:
                        plan = make_plan(source, method, settings)
                        result = run_plan(plan, Execution(part_of(progress, index, len(methods))), {})
                    figures = scorer.score(plan, result.power)
                except Exception as error:  # a bug in one method must not cost the others
                    rows.append({"method": name, "error": in_a_line(error)})
                    continue
                cost = {"seconds": round(result.seconds, 2), "MB": round(memory.bytes / 1e6)}
                rows.append({"method": name, **figures, **cost})
                panels.append((name, result.intensity_factor * result.power.reshape(-1, *result.grid.shape)[0]))
                write_grey(view_of(result), stage / f"picture-{name}.png", scale)
        if not panels:
            raise InputError(rows[0]["error"])
        best = winners(rows)
        shutil.copy(stage / f"picture-{next(iter(best.values()), panels[-1][0])}.png", stage / PICTURE)
        sheet = drawing.power_sheet(drawing.in_rows(panels, 3), scorer.matched.grid, scale, 4.6)
        drawing.name_axes(sheet, source.header).savefig(stage / "preview.png")
        write_table(stage / "table.csv", rows)
        write_config(stage, config, inputs)
        verdict = {"table": rows, "winners": best, "left out": scorer.left_out}
        write_report(stage, {"torchsar": __version__, "inputs": absolute(inputs), **verdict})

    print(markdown_table(rows), "", *_verdict(best, scorer.left_out), sep="\n")
    print(f"\nwrote {folder / 'preview.png'}, with table.csv and each method's picture")
    errors = [row[HIDDEN] for row in rows if HIDDEN in row]
    gains = [-row[SPLIT_LOOK] for row in rows if isinstance(row.get(SPLIT_LOOK), float)]
    if errors:
        return {"least hidden error (dB)": min(errors)}
    return {"least split-look loss": min(gains)} if gains else {}


def _verdict(best: dict[str, str], left_out: dict[str, str]) -> list[str]:
    claims = {SPLIT_LOOK: "gives the best picture, by the split-look gain", HIDDEN: "predicts hidden data best"}
    lines = [
        f"{'also' if index else 'winner'}: {name} {claims[score]}" for index, (score, name) in enumerate(best.items())
    ]
    return (lines or ["no winner: no score that ranks the methods applies here"]) + [
        f"left out: {score}, since {reason}" for score, reason in left_out.items()
    ]


def _methods(settings: _CompareSettings, source: Source) -> dict[str, Method]:
    """Those named, or else all that suit the data, the user's own classes included."""
    configs = {name: {"name": name} for name in METHODS} | settings.own_methods
    for name in settings.methods or ():
        if name not in configs:
            raise unknown("method", name, configs)
    if settings.methods is None:
        methods = {name: method_of(keys) for name, keys in configs.items() if name in METHODS or TARGET in keys}
        return {
            name: each
            for name, each in methods.items()
            if each.gives().estimate == "image"
            and not training_traits(each).wants_denoiser
            and not why_unsuited(each, source, settings)
        }
    methods = {name: method_of(configs[name]) for name in settings.methods}
    for name, method in methods.items():
        if (estimate := method.gives().estimate) != "image":
            raise InputError(f"method {name!r} gives {estimate} and not an image, so it cannot be compared")
    return methods
