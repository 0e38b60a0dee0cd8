"""`torchsar reconstruct`."""

import argparse
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torchsar.cli import config as configs
from torchsar.cli.launch import RunSettings, launch, progress_bar
from torchsar.data import Data
from torchsar.errors import InputError, ModelWarning
from torchsar.formats import read
from torchsar.formats.output import require_writable, staged, write_report
from torchsar.methods.main import make_method, reconstruct
from torchsar.methods.result import Reconstruction, write_files


class ImagingSettings(RunSettings):
    """The keys of conf/reconstruct.yaml. `reconstruct` checks their values."""

    method: dict[str, Any]
    grid: dict[str, Any]
    subapertures: dict[str, Any]
    input: dict[str, Any]
    frequency_fraction: Any
    device: Any
    dtype: Any
    backend: Any


def run(arguments: argparse.Namespace) -> None:
    launch("reconstruct", _job, arguments)


def _job(config: dict[str, Any], inputs: list[str], folder: Path) -> None:
    if not inputs:
        raise InputError("no file was given; try `torchsar reconstruct FILE`, or `torchsar demo`, which needs none")
    settings = ImagingSettings.parse(config)
    form_image(settings, lambda: read(inputs, **settings.input), inputs, folder)


def form_image(settings: ImagingSettings, load: Callable[[], Data], inputs: Sequence[str], folder: Path) -> None:
    """Reconstruct what `load` returns, and write the output folder."""
    require_writable(folder, settings.overwrite)
    keys = dict(settings.method)
    method = make_method(keys.pop("name", None), keys)
    options = settings.pick("grid", "subapertures", "seed", *configs.RECONSTRUCT_KEYS)
    with warnings.catch_warnings(), progress_bar(method.name) as progress:
        noted = _note_warnings()
        result = reconstruct(load(), method, progress=progress, **options)

    sources = [str(Path(path).absolute()) for path in inputs]
    with staged(folder, settings.overwrite) as stage:
        write_files(result, stage)
        configs.save(stage, settings.model_dump(mode="json"), sources)
        write_report(stage, {"inputs": sources, **result.report(), "warnings": noted})
        others = sorted(file.name for file in stage.iterdir() if file.name != "preview.png")
    print(f"{_summary(result)}\nwrote {folder / 'preview.png'}, with {', '.join(others)}")


def _note_warnings() -> list[str]:
    """Collect warnings for the report, while still showing them."""
    noted, show = [], warnings.showwarning

    def note(message: Warning | str, *details: Any) -> None:
        noted.append(str(message))
        show(message, *details)

    warnings.simplefilter("always", ModelWarning)
    warnings.showwarning = note  # type: ignore[assignment]
    return noted


def _summary(result: Reconstruction) -> str:
    (rows, columns), (dx, dy) = result.grid.shape, result.grid.spacing
    line = f"{result.method.name}: {rows}×{columns} pixels of {dx:.4g}×{dy:.4g} m in {result.seconds:.1f} s"
    steps = int(result.iterations.max())
    return f"{line}; {steps} iterations, {' / '.join(sorted(set(result.messages)))}" if result.history else line
