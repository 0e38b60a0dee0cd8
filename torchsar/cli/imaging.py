"""From a command's settings to one output folder: what `reconstruct`, `enhance` and `demo` share."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from pydantic import Field
from torch import Tensor

from torchsar.cli.folders import clear_old_tiles, holding_tiles, tile_folder
from torchsar.cli.identity import fingerprint, stamps_of
from torchsar.cli.launch import progress_bar
from torchsar.cli.method_configs import method_of, own_class
from torchsar.cli.own_classes import own_prior
from torchsar.cli.settings import ComputeSettings
from torchsar.cli.sweep import Summary
from torchsar.core.errors import InputError, ModelWarning
from torchsar.core.processes import ProcessGroup
from torchsar.data.image_file import ImageFile
from torchsar.data.source import Source
from torchsar.io.writers.config import absolute, write_config
from torchsar.io.writers.exports import require_exports
from torchsar.io.writers.folder import staged, write_report
from torchsar.io.writers.quicklook import require_range
from torchsar.linalg import squared_magnitude
from torchsar.methods.base import Method
from torchsar.methods.priors import with_prior
from torchsar.methods.registry import is_a_commands_default
from torchsar.methods.training import training_traits
from torchsar.pipeline.partition import Execution
from torchsar.pipeline.plan import Plan, make_plan
from torchsar.pipeline.reconstruct import run_plan
from torchsar.pipeline.result import Reconstruction, write_files
from torchsar.pipeline.scoring import HIDDEN, hidden_error, why_no_hidden_error
from torchsar.pipeline.tile_stores import finished_tiles
from torchsar.plotting.scale import Scale
from torchsar.products.clutter import MOSTLY_CLUTTER, clutter_share

_EMPTY = 1e-8  # of the matched filter's peak power
_PROBED_PIXELS = 1024


class ImagingSettings(ComputeSettings):
    """The keys of conf/reconstruct.yaml."""

    method: dict[str, Any]
    weights: Path | None
    prior: Any = None
    export: str | list[str]
    db_range: Any
    quicklook_range: Any = None
    hidden_share: float = Field(ge=0, lt=1)


def write_image(
    config: Mapping[str, Any],
    settings: ImagingSettings,
    load: Callable[[], Source],
    inputs: Sequence[str],
    folder: Path,
    group: ProcessGroup | None = None,
    label: str | None = None,
    *,
    is_enhance: bool = False,
    true_error: Callable[[Reconstruction], Summary] = lambda result: {},
) -> Summary:
    """Reconstruct what `load` returns, and write the output folder. `settings` are the `config`, parsed.

    A `group` shares the tiles, if there are any. For `enhance`, a georeferenced input is exported as GeoTIFF unless it
    is mapped, and a polarimetric one gets more products.
    """
    group = group or ProcessGroup()
    method, exports, is_first = checked_method(settings), require_exports(settings.export), group.rank == 0
    with (
        warnings.catch_warnings(),
        progress_bar(label or method.name, hidden=not is_first) as progress,
        ExitStack() as stack,
    ):
        stamps = stamps_of(config, inputs)  # before the files are read, so that a later change is one
        noted, source, run = _note_warnings(), load(), fingerprint(config, stamps)
        if is_enhance and source.header.georeference and not settings.map and "tiff" not in exports:
            exports += require_exports("tiff")
        if is_enhance and not source.header.detection and settings.subapertures.width is None:
            added = method._added_by_enhance(source.header.channels)
            method, config = method.model_copy(update=added), {**config, "method": config["method"] | added}
        for note in _notes_on(source) if is_first else ():
            print(f"note: {note}")
        plan = make_plan(source, method, settings)
        notes = [each for each in plan.corrected.source.header.provenance.notes if each not in _notes_on(source)]
        for note in notes if is_first else ():
            print(f"note: {note}")
        if not (is_first or plan.partition.is_tiled):
            return {}
        if isinstance(source, ImageFile) and not source.header.kz:
            _warn_of_erasure(method, lambda: squared_magnitude(source.middle(_PROBED_PIXELS).load().samples))
        figures = {HIDDEN: _hidden_error(plan, settings.hidden_share)} if settings.hidden_share and is_first else {}
        scratch = tile_folder(folder, settings.output is not None, run)
        if is_first and plan.partition.is_tiled:
            if done := len(finished_tiles(scratch)):
                print(f"resuming from {scratch}, where {done} tile{'s are' if done > 1 else ' is'} done")
            stack.enter_context(holding_tiles(scratch, stamps))
        result = run_plan(plan, Execution(progress, scratch, group, owns_scratch=True), source.metadata)
        if not is_first:
            return {}
        figures |= true_error(result) | result.figures()
        if not (isinstance(source, ImageFile) or result.grid.is_volume):
            middle = max(0, (result.grid.shape[0] - _PROBED_PIXELS) // 2)
            _warn_of_erasure(method, lambda: result.rows_of("matched", slice(middle, middle + _PROBED_PIXELS)))
        if not plan.partition.is_tiled:
            _warn_if_empty(result)
        with staged(folder, settings.overwrite) as stage, progress_bar("map") as mapping:
            written = write_files(result, stage, exports, settings.db_range, settings.quicklook_range, mapping)
            report = result.report() | written | figures | ({"notes": notes} if notes else {})
            write_config(stage, config, inputs)
            write_report(stage, {"inputs": absolute(inputs), "fingerprint": run, **report, "warnings": noted})
            others = sorted(file.name for file in stage.iterdir() if file.name != "preview.png")
    for left in clear_old_tiles(scratch):
        print(f"note: {left} holds the tiles of a run that did not finish; repeat its command, or delete it")
    print(f"{result.summary()}\nwrote {folder / 'preview.png'}, with {', '.join(others)}")
    return figures


def checked_method(settings: ImagingSettings) -> Method:
    """The method that the settings name, or the trained one that replaces it."""
    Scale(1.0, -1.0).spanning(settings.db_range)  # a bad range must not wait for the solve to be found
    if settings.quicklook_range is not None:
        require_range(settings.quicklook_range)
    method = method_of(settings.method)
    if settings.weights is None:
        if (network := own_prior(settings.prior, settings.seed)) is None:
            return method
        if list(network.parameters()):
            _warn("there is no weights=, so the network runs with the weights that its class gives it")
        return with_prior(method, network.requires_grad_(False).eval().to(settings.like.device))
    from torchsar.learning import storage  # slow to import

    network = own_prior(settings.prior, trained=storage.stored_config(settings.weights))
    model = storage.load(settings.weights, method=own_class(settings.method), prior=network).to(settings.like.device)
    trained, defaults = model.untrained, type(method)()
    free = {
        key: each for key, each in method.pick(*training_traits(method).free).items() if each != getattr(defaults, key)
    }
    agrees = type(method) is type(trained) and all(
        value in (getattr(trained, key), getattr(defaults, key)) for key, value in method if key not in free
    )
    if not (agrees or is_a_commands_default(method)):
        raise InputError(
            f"the weights in {settings.weights} are for method={trained.name} with their own settings; "
            "leave out the method's keys"
        )
    return model.method.model_copy(update=free)


def _hidden_error(plan: Plan, share: float) -> float:
    error = hidden_error(plan, share)
    if plan.method.gives().estimate == "image" and (reason := why_no_hidden_error(plan.first_measurement())):
        _warn(f"the hidden error says little: {reason}")
    return error


def _notes_on(source: Source) -> list[str]:
    no_spacing = "the file gives no pixel spacing, so lengths are in pixels; set input.spacing for metres"
    return [*source.header.provenance.notes, *[no_spacing] * (not source.header.has_spacing)]


def _warn_of_erasure(method: Method, matched_power: Callable[[], Tensor]) -> None:
    if method.gives().erases_clutter and (share := float(clutter_share(matched_power()).max())) > MOSTLY_CLUTTER:
        _warn(
            f"{share:.0%} of this scene's power is clutter, which method={method.name} erases with its roads and "
            "shadows; for a picture of the ground, use `torchsar enhance`"
        )


def _warn_if_empty(result: Reconstruction) -> None:
    if result.power.isnan().all():
        _warn("every pixel of this window is missing; choose another")
    elif not result.matched_power.any():
        _warn("the data are all zero, so the picture is black; check the input")
    elif result.power.nan_to_num().max() < _EMPTY * result.matched_power.max():
        _warn("the image is empty; lower method.weight")


def _warn(message: str) -> None:
    warnings.warn(message, ModelWarning, stacklevel=2)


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
