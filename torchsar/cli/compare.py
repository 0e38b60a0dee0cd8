"""`torchsar compare`."""

import argparse
import shutil
from pathlib import Path
from typing import Any

from pydantic import Field

from torchsar.cli import stored_config
from torchsar.cli.launch import ComputeSettings, launch, progress_bar
from torchsar.cli.stored_config import absolute
from torchsar.cli.sweep import Summary
from torchsar.errors import InputError
from torchsar.formats.image_file import ImageFile, Source
from torchsar.formats.reading import open_source
from torchsar.linalg import squared_magnitude
from torchsar.memory import PeakMemory
from torchsar.methods import Matched
from torchsar.methods.registry import METHODS, make_method
from torchsar.output import plotting
from torchsar.output.folder import staged, write_report
from torchsar.output.pictures import PICTURE, write_grey
from torchsar.output.scale import Scale
from torchsar.output.tables import markdown_table, write_table
from torchsar.pipeline.comparison import HIDDEN, SPLIT_LOOK, Jury, winners
from torchsar.pipeline.reconstruct import reconstruct
from torchsar.solvers.driver import part_of
from torchsar.version import __version__


class _CompareSettings(ComputeSettings):
    methods: list[str] | None = Field(min_length=1)
    hidden_share: float = Field(ge=0, lt=1)
    db_range: Any


def run(arguments: argparse.Namespace) -> None:
    launch("compare", _job, arguments)


def _job(config: dict[str, Any], inputs: list[str], folder: Path) -> Summary:
    if not inputs:
        raise InputError("no file was given; try `torchsar compare FILE`")
    settings = _CompareSettings.parse(config)
    source = open_source(inputs, **settings.input)
    methods = [make_method(name, {}) for name in settings.methods or _applicable(source)]
    for method in methods:
        if not method.images_a_grid:
            raise InputError(f"method {method.name!r} gives scatterers and not an image, so it cannot be compared")
    jury = Jury.of(settings.imaging().measure(source, Matched().working_images()), settings.hidden_share)
    matched = squared_magnitude(jury.measurement.reference.detach())
    scale = Scale.showing(matched.reshape(-1, *matched.shape[-2:])[0]).spanning(settings.db_range)

    rows: list[dict[str, Any]] = []
    panels = []
    with staged(folder, settings.overwrite) as stage:
        with progress_bar("comparing") as progress:
            for index, method in enumerate(methods):
                try:
                    with PeakMemory(matched.device) as memory:
                        part = part_of(progress, index, len(methods))
                        result = reconstruct(source, method, progress=part, **settings.keywords)
                    figures = jury.judge(method, result.power)
                except InputError as error:
                    rows.append({"method": method.name, "error": str(error)})
                    continue
                cost = {"seconds": round(result.seconds, 2), "MB": round(memory.bytes / 1e6)}
                rows.append({"method": method.name, **figures, **cost})
                panels.append((method.name, result.intensity_factor * result.power.reshape(-1, *result.grid.shape)[0]))
                write_grey(result, stage / f"picture-{method.name}.png", scale)
        if not panels:
            raise InputError(rows[0]["error"])
        best = winners(rows)
        shutil.copy(stage / f"picture-{next(iter(best.values()), panels[-1][0])}.png", stage / PICTURE)
        sheet = plotting.power_sheet(plotting.in_rows(panels, 3), jury.measurement.grid, scale, 4.6)
        plotting.name_axes(sheet, source.metadata).savefig(stage / "preview.png")
        write_table(stage / "table.csv", rows)
        stored_config.save(stage, config, inputs)
        verdict = {"table": rows, "winners": best, "left out": jury.left_out}
        write_report(stage, {"torchsar": __version__, "inputs": absolute(inputs), **verdict})

    print(markdown_table(rows), "", *_verdict(best, jury.left_out), sep="\n")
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


def _applicable(source: Source) -> list[str]:
    has_pulses = not isinstance(source, ImageFile)
    has_channels = len(source.shape) == 3
    needs = {"pfa": has_pulses, "joint": has_channels}
    return [name for name, method in METHODS.items() if method.images_a_grid and needs.get(name, True)]
