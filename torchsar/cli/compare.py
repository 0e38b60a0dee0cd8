"""`torchsar compare`."""

import argparse
from pathlib import Path
from typing import Any

from pydantic import Field

from torchsar.analysis.probes import Probes
from torchsar.cli import stored_config
from torchsar.cli.launch import ComputeSettings, launch, progress_bar
from torchsar.cli.stored_config import absolute
from torchsar.cli.sweep import Summary
from torchsar.data import PhaseHistory
from torchsar.errors import InputError
from torchsar.formats.image_file import Source
from torchsar.formats.reading import open_source
from torchsar.memory import PeakMemory
from torchsar.methods.registry import METHODS, make_method
from torchsar.output import plotting
from torchsar.output.folder import staged, write_report
from torchsar.output.tables import markdown_table, write_table
from torchsar.pipeline.comparison import hidden_error
from torchsar.pipeline.reconstruct import reconstruct
from torchsar.solvers.driver import part_of
from torchsar.version import __version__


class _CompareSettings(ComputeSettings):
    methods: list[str] | None = Field(min_length=1)
    hidden_share: float = Field(ge=0, lt=1)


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
    matched = reconstruct(source, "matched", **settings.keywords)
    grid = matched.grid
    first = matched.power.reshape(-1, *grid.shape)[0].cpu()
    probes, panels = Probes(first), []
    rows: list[dict[str, Any]] = []
    with progress_bar("comparing") as progress:
        for index, method in enumerate(methods):
            row: dict[str, Any] = {"method": method.name}
            try:
                with PeakMemory(matched.image.device) as memory:
                    result = reconstruct(
                        source, method, progress=part_of(progress, index, len(methods)), **settings.keywords
                    )
                if settings.hidden_share:
                    row["hidden error (dB)"] = round(
                        hidden_error(method, source, settings.imaging(), settings.hidden_share), 2
                    )
            except InputError as error:
                rows.append(row | {"error": str(error)})
                continue
            panels.append((method.name, result.power.reshape(-1, *grid.shape)[0].cpu()))
            rows.append(
                row
                | probes.measure(panels[-1][1], grid)
                | {"seconds": round(result.seconds, 2), "MB": round(memory.bytes / 1e6)}
            )
    if not panels:
        raise InputError(rows[0]["error"])

    with staged(folder, settings.overwrite) as stage:
        plotting.power_sheet(plotting.in_rows(panels, 3), grid, plotting.Scale.showing(first), 4.6).savefig(
            stage / "preview.png"
        )
        write_table(stage / "table.csv", rows)
        stored_config.save(stage, config, inputs)
        write_report(stage, {"torchsar": __version__, "inputs": absolute(inputs), "table": rows})
    print(f"{markdown_table(rows)}\n\nwrote {folder / 'preview.png'}, with table.csv")
    errors = [row["hidden error (dB)"] for row in rows if "hidden error (dB)" in row]
    return {"least hidden error (dB)": min(errors)} if errors else {}


def _applicable(source: Source) -> list[str]:
    has_pulses = isinstance(source, PhaseHistory)
    has_channels = len(source.samples.shape if isinstance(source, PhaseHistory) else source.shape) == 3
    needs = {"pfa": has_pulses, "joint": has_channels}
    return [name for name, method in METHODS.items() if method.images_a_grid and needs.get(name, True)]
