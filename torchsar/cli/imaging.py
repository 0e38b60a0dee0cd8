"""From a command's settings to one output folder: what `reconstruct`, `enhance` and `demo` share."""

import hashlib
import json
import shutil
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from pydantic import Field
from torch import Tensor

from torchsar.analysis.probes import MOSTLY_CLUTTER, clutter_share
from torchsar.cli import stored_config
from torchsar.cli.launch import ComputeSettings, progress_bar
from torchsar.cli.stored_config import absolute
from torchsar.cli.sweep import Summary
from torchsar.errors import InputError, ModelWarning
from torchsar.formats.finding import companions_of, find_files
from torchsar.formats.image_file import ImageFile, Source
from torchsar.linalg import squared_magnitude
from torchsar.methods.base import Method
from torchsar.methods.point import Point
from torchsar.methods.registry import make_method
from torchsar.output.exports import require_exports
from torchsar.output.folder import staged, write_report
from torchsar.output.scale import Scale
from torchsar.pipeline.comparison import hidden_error, why_no_hidden_error
from torchsar.pipeline.reconstruct import focused, reconstruct
from torchsar.pipeline.result import Reconstruction, write_files
from torchsar.pipeline.team import SharedFolder, Team
from torchsar.pipeline.tile_stores import finished_tiles
from torchsar.pipeline.tiles import Tiles

_EMPTY = 1e-8  # of the matched filter's peak power
_PROBED_PIXELS = 1024


class ImagingSettings(ComputeSettings):
    """The keys of conf/reconstruct.yaml."""

    method: dict[str, Any]
    subapertures: dict[str, Any]
    tiles: dict[str, Any]
    frequency_fraction: Any
    margin: bool
    equalize: bool
    autofocus: Any
    weights: Path | None
    export: str | list[str]
    db_range: Any
    hidden_share: float = Field(ge=0, lt=1)


def write_image(
    settings: ImagingSettings,
    load: Callable[[], Source],
    inputs: Sequence[str],
    folder: Path,
    team: Team | None = None,
    label: str | None = None,
    *,
    on_map: bool = False,
) -> Summary:
    """Reconstruct what `load` returns, and write the output folder.

    A `team` shares the tiles, if there are any. With `on_map`, an input that has a place is exported as GeoTIFF.
    """
    method, exports, team = checked_method(settings), require_exports(settings.export), team or Team()
    keywords = settings.keywords | settings.pick(
        "subapertures", "tiles", "frequency_fraction", "margin", "equalize", "autofocus"
    )
    with warnings.catch_warnings(), progress_bar(label or method.name, hidden=team.rank > 0) as progress:
        noted, source, run = _note_warnings(), load(), fingerprint(settings, inputs)
        if team.rank > 0 and not _is_tiled(source, settings):
            return {}
        if on_map and "place" in source.metadata and "tiff" not in exports:
            exports += require_exports("tiff")
        for note in source.metadata.get("notes", ()) if team.rank == 0 else ():
            print(f"note: {note}")
        if isinstance(source, ImageFile):
            _warn_of_erasure(method, lambda: squared_magnitude(source.middle(_PROBED_PIXELS).load().samples))
        figures = {}
        if settings.hidden_share:
            figures["hidden error (dB)"] = _hidden_error(method, source, settings)
        scratch = _scratch(folder, settings, run, announce=team.rank == 0)
        result = reconstruct(source, method, progress=progress, scratch=SharedFolder(scratch, team), **keywords)
        if team.rank > 0:
            return {}
        figures |= result.figures()
        if not isinstance(source, ImageFile):
            middle = max(0, (result.grid.shape[0] - _PROBED_PIXELS) // 2)
            _warn_of_erasure(method, lambda: result.rows_of("matched", slice(middle, middle + _PROBED_PIXELS)))
        _warn_of_surprises(result)
        with staged(folder, settings.overwrite) as stage:
            report = result.report() | write_files(result, stage, exports, settings.db_range) | figures
            stored_config.save(stage, settings.model_dump(mode="json"), inputs)
            write_report(stage, {"inputs": absolute(inputs), "fingerprint": run, **report, "warnings": noted})
            others = sorted(file.name for file in stage.iterdir() if file.name != "preview.png")
    shutil.rmtree(scratch, ignore_errors=True)
    print(f"{result.summary()}\nwrote {folder / 'preview.png'}, with {', '.join(others)}")
    return figures


def checked_method(settings: ImagingSettings) -> Method:
    """The method that the settings name, or the trained one that replaces it."""
    Scale(1.0, -1.0).spanning(settings.db_range)  # a bad range must not wait for the solve to be found
    keys = dict(settings.method)
    method = make_method(keys.pop("name", None), keys)
    if settings.weights is None:
        return method
    from torchsar.learning import load  # slow to import

    model = load(settings.weights).to(settings.imaging().like.device)
    if method not in (type(method)(), model.untrained) or method.name not in ("point", "learned", model.untrained.name):
        raise InputError(
            f"the weights in {settings.weights} are for method={model.untrained.name} with their own settings; "
            "leave out the method's keys"
        )
    return model.method


def _hidden_error(method: Method, source: Source, settings: ImagingSettings) -> float:
    if settings.subapertures.get("width") or settings.tiles.get("size") or settings.frequency_fraction != 1:
        raise InputError("hidden_share judges one whole solve; leave out subapertures, tiles and frequency_fraction")
    source, _ = focused(source, settings.imaging(), settings.autofocus)
    measurement = settings.imaging().measure(source, method.working_images())
    if method.images_a_grid and (reason := why_no_hidden_error(measurement)):
        warnings.warn(f"the hidden error says little: {reason}", ModelWarning, stacklevel=1)
    return hidden_error(method, measurement, settings.hidden_share)


def fingerprint(settings: ImagingSettings, inputs: Sequence[str]) -> str:
    """Stands for the files and for the settings that decide the image, so that only the same run counts as done."""
    files = find_files(inputs) if inputs else []
    files += [each for file in files for each in companions_of(file)]
    files += [] if settings.weights is None else [settings.weights, *settings.weights.glob("weights.*")]
    stamps = [(str(file.absolute()), file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    keys = settings.model_dump(mode="json", exclude={"output", "overwrite", "export", "db_range", "device"})
    return hashlib.sha256(json.dumps([keys, stamps]).encode()).hexdigest()[:12]


def _scratch(folder: Path, settings: ImagingSettings, run: str, announce: bool) -> Path:
    """Where tiles wait. A folder that was not named is new each time, so it is no part of the name."""
    folder = folder.absolute()
    is_named = settings.output is not None or folder.parent.name != "outputs"
    scratch = folder.with_name(f".{folder.name}.tiles-{run}" if is_named else f".tiles-{run}")
    if announce and (done := len(finished_tiles(scratch))):
        print(f"resuming from {scratch}, where {done} tile{'s are' if done > 1 else ' is'} done")
    return scratch


def _is_tiled(source: Source, settings: ImagingSettings) -> bool:
    is_whole = not settings.subapertures.get("width") and settings.method.get("name") != "anisotropy"
    return is_whole and Tiles.parse(settings.tiles, "tiles.").apply_to(source, settings.imaging())


def _warn_of_erasure(method: Method, matched_power: Callable[[], Tensor]) -> None:
    if not (isinstance(method, Point) and method.weight == "clutter"):
        return
    if (share := float(clutter_share(matched_power()).max())) > MOSTLY_CLUTTER:
        warnings.warn(
            f"{share:.0%} of this scene's power is clutter, which method=point erases with its roads and shadows; "
            "for a picture of the ground, use `torchsar enhance`",
            ModelWarning,
            stacklevel=1,
        )


def _warn_of_surprises(result: Reconstruction) -> None:
    if "units" in result.metadata:
        warnings.warn(
            "the file gives no pixel spacing, so lengths are in pixels; set input.spacing for metres",
            ModelWarning,
            stacklevel=1,
        )
    if result._on_disk is not None:
        return
    if result.power.isnan().all():
        warnings.warn("every pixel of this window is missing; choose another", ModelWarning, stacklevel=1)
    elif not result.matched_power.any():
        warnings.warn("the data are all zero, so the picture is black; check the input", ModelWarning, stacklevel=1)
    elif result.power.nan_to_num().max() < _EMPTY * result.matched_power.max():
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
