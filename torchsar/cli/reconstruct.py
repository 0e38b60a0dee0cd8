"""`torchsar reconstruct`."""

import argparse
import hashlib
import json
import shutil
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from pydantic import Field

from torchsar.cli import stored_config
from torchsar.cli.launch import ComputeSettings, launch, progress_bar
from torchsar.cli.stored_config import absolute
from torchsar.cli.sweep import Summary
from torchsar.errors import InputError, ModelWarning
from torchsar.formats.image_file import Source
from torchsar.formats.reading import find_files, open_source
from torchsar.methods.base import Method
from torchsar.methods.registry import make_method
from torchsar.output.exports import require_exports
from torchsar.output.folder import staged, write_report
from torchsar.pipeline.comparison import hidden_error
from torchsar.pipeline.reconstruct import reconstruct
from torchsar.pipeline.result import Reconstruction, write_files

_EMPTY = 1e-8  # of the matched filter's peak power


class ImagingSettings(ComputeSettings):
    """The keys of conf/reconstruct.yaml."""

    method: dict[str, Any]
    subapertures: dict[str, Any]
    tiles: dict[str, Any]
    frequency_fraction: Any
    weights: Path | None
    export: str | list[str]
    hidden_share: float = Field(ge=0, lt=1)


def run(arguments: argparse.Namespace) -> None:
    launch("reconstruct", _job, arguments)


def _job(config: dict[str, Any], inputs: list[str], folder: Path) -> Summary:
    if not inputs:
        raise InputError("no file was given; try `torchsar reconstruct FILE`, or `torchsar demo`, which needs none")
    settings = ImagingSettings.parse(config)
    return form_image(settings, lambda: open_source(inputs, **settings.input), inputs, folder)


def form_image(settings: ImagingSettings, load: Callable[[], Source], inputs: Sequence[str], folder: Path) -> Summary:
    """Reconstruct what `load` returns, and write the output folder."""
    method, exports = _method(settings), require_exports(settings.export)
    options = settings.keywords | settings.pick("subapertures", "tiles", "frequency_fraction")
    with warnings.catch_warnings(), progress_bar(method.name) as progress:
        noted, source = _note_warnings(), load()
        scratch = _scratch(folder, settings, inputs)
        figures = {}
        if settings.hidden_share:
            figures["hidden error (dB)"] = _hidden_error(method, source, settings)
        result = reconstruct(source, method, progress=progress, scratch=scratch, **options)
        figures |= result.figures()
        _warn_of_surprises(result)
        with staged(folder, settings.overwrite) as stage:
            write_files(result, stage, exports)
            stored_config.save(stage, settings.model_dump(mode="json"), inputs)
            write_report(stage, {"inputs": absolute(inputs), **result.report(), **figures, "warnings": noted})
            others = sorted(file.name for file in stage.iterdir() if file.name != "preview.png")
    shutil.rmtree(scratch, ignore_errors=True)
    print(f"{_summary(result)}\nwrote {folder / 'preview.png'}, with {', '.join(others)}")
    return figures


def _method(settings: ImagingSettings) -> Method:
    keys = dict(settings.method)
    method = make_method(keys.pop("name", None), keys)
    if settings.weights is None:
        return method
    from torchsar.learning import load  # slow to import

    model = load(settings.weights).to(settings.imaging().like.device)
    if method not in (type(method)(), model.untrained) or method.name not in ("point", model.untrained.name):
        raise InputError(
            f"the weights in {settings.weights} are for method={model.untrained.name} with their own settings; "
            "leave out the method's keys"
        )
    return model.method


def _hidden_error(method: Method, source: Source, settings: ImagingSettings) -> float:
    if settings.subapertures.get("width") or settings.tiles.get("size") or settings.frequency_fraction != 1:
        raise InputError("hidden_share judges one whole solve; leave out subapertures, tiles and frequency_fraction")
    return hidden_error(method, source, settings.imaging(), settings.hidden_share)


def _scratch(folder: Path, settings: ImagingSettings, inputs: Sequence[str]) -> Path:
    """Where tiles wait. Its name stands for the settings and the files, so that only the same run resumes from it."""
    files = find_files(inputs) if inputs else []
    files += [] if settings.weights is None else [settings.weights, *settings.weights.glob("weights.*")]
    stamps = [(str(file.absolute()), file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    run = json.dumps([settings.model_dump(mode="json", exclude={"output", "overwrite", "export"}), stamps])
    folder = folder.absolute()
    return folder.with_name(f".{folder.name}.tiles-{hashlib.sha256(run.encode()).hexdigest()[:12]}")


def _warn_of_surprises(result: Reconstruction) -> None:
    if "units" in result.metadata:
        warnings.warn(
            "the file gives no pixel spacing, so metres stand for pixels; set input.spacing", ModelWarning, stacklevel=1
        )
    if result._on_disk is None and result.power.max() < _EMPTY * result.matched_power.max():
        warnings.warn("the image is empty; lower method.weight", ModelWarning, stacklevel=1)


def _note_warnings() -> list[str]:
    """Collect warnings for the report, while still showing each once."""
    noted: list[str] = []
    show = warnings.showwarning

    def note(message: Warning | str, *details: Any) -> None:
        if str(message) not in noted:
            noted.append(str(message))
            show(message, *details)

    warnings.simplefilter("always", ModelWarning)
    warnings.showwarning = note  # type: ignore[assignment]
    return noted


def _summary(result: Reconstruction) -> str:
    (rows, columns), (dx, dy) = result.grid.shape, result.grid.spacing
    parts = [f"{result.method.name}: {rows}×{columns} pixels of {dx:.4g}×{dy:.4g} m in {result.seconds:.1f} s"]
    if "weight" in result.extras:
        parts.append(f"weight {result.extras['weight'].median():.3g}")
    if steps := int(result.iterations.max()):
        parts.append(f"{steps} iteration{'s' * (steps > 1)}")
        if getattr(result.method, "tolerance", None) is not None:  # a fixed depth, as in a trained solver, is no fault
            parts.append(" / ".join(sorted(set(result.messages))))
    return "; ".join(parts)
