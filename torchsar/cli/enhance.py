"""`torchsar enhance`."""

import argparse
from pathlib import Path
from typing import Any

from torchsar.cli.batches import probed_range, products_in_swaths, recorded_range, shared_lattice, write_mosaic
from torchsar.cli.identity import holds_result
from torchsar.cli.imaging import ImagingSettings, checked_method, write_image
from torchsar.cli.launch import launch
from torchsar.cli.sweep import Summary
from torchsar.core.errors import InputError, in_a_line
from torchsar.core.processes import ProcessGroup, joined
from torchsar.io.decoding.pixels import DetectedImageError
from torchsar.io.earth.footprint import OutsideError
from torchsar.io.inputs import Input, separate_inputs
from torchsar.io.options import ReadOptions
from torchsar.io.reading import open_source
from torchsar.io.writers.exports import require_exports
from torchsar.io.writers.folder import require_writable
from torchsar.mapping.maps import MAP

_Outcome = bool | str | OutsideError | None
"""Whether there was anything to do, or else what went wrong; None for a quicklook."""


def run(arguments: argparse.Namespace) -> None:
    launch("enhance", _job, arguments, may_be_done=True)


def _job(config: dict[str, Any], paths: list[str], folder: Path) -> Summary:
    if not paths:
        raise InputError("no file was given; try `torchsar enhance FILE`")
    settings = ImagingSettings.parse(config).for_this_process()
    # A bad key is one mistake, and not one for each file.
    checked_method(settings), require_exports(settings.export), ReadOptions.parse(settings.input, "input.")
    inputs = separate_inputs(paths, by_swath=settings.input.get("swath") is None)
    with joined() as group:
        if len(inputs) == 1:
            return _enhance(inputs[0], config, folder, group) or {}
        products = products_in_swaths(inputs) if settings.map else []
        lattices = {
            each.name: keys for swaths in products for keys in [shared_lattice(swaths, settings)] for each in swaths
        }
        levels = settings.quicklook_range
        if levels is None and not settings.calibrate:  # a backscatter has a fixed one
            results = [] if settings.overwrite else [folder / each.name for each in inputs]
            levels = group.gather(recorded_range(results) or probed_range(inputs, settings))[0]
        outcomes = {}
        for index, each in enumerate(inputs):
            if group.takes(index):
                label, own = f"[{index + 1}/{len(inputs)}] {each.name}", config | lattices.get(each.name, {})
                outcomes[each.name] = _attempt(each, label, own, folder / each.name, levels)
                levels = levels or recorded_range([folder / each.name] * (outcomes[each.name] is True))
        outcomes = {name: outcome for share in group.gather(outcomes) for name, outcome in share.items()}
    if group.rank == 0:
        for swaths in products:
            _merge(swaths, outcomes, folder, settings.overwrite, is_alone=len(swaths) == len(inputs))
        _conclude(inputs, outcomes, folder)
    return {}


def _attempt(source: Input, label: str, config: dict[str, Any], folder: Path, levels: Any) -> _Outcome:
    print(label, flush=True)
    try:
        return _enhance(source, config, folder, ProcessGroup(), label, levels) is not None
    except OutsideError as error:
        print("it lies outside; going on", flush=True)
        return error
    except Exception as error:  # even a bug that one file meets must not cost the others
        if isinstance(error, DetectedImageError) and source.may_be_a_picture:
            print(f"note: {source.files[0]} is a picture with no phase, and is skipped", flush=True)
            return None
        cause, file = in_a_line(error), str(source.files[0])
        print("failed; going on", flush=True)
        return cause if file in cause else f"{file}: {cause}"


def _enhance(
    source: Input,
    config: dict[str, Any],
    folder: Path,
    group: ProcessGroup,
    label: str | None = None,
    levels: Any = None,
) -> Summary | None:
    """The run's figures, or None if `folder` holds its result already. `levels` are its batch's quicklook_range."""
    files = [str(file) for file in source.files]
    if source.swath:
        config = config | {"input": config["input"] | {"swath": source.swath}}
    settings = ImagingSettings.parse(config).for_this_process()
    settings = settings.model_copy(update={"quicklook_range": levels or settings.quicklook_range})
    is_done = not settings.overwrite and holds_result(folder, config, files)
    if not is_done:
        require_writable(folder, settings.overwrite)
    if all(group.gather(is_done)):  # all must have looked before the first can finish
        print(f"already done, in {folder}; overwrite=true would do it again")
        return None
    return write_image(
        config, settings, lambda: open_source(files, **settings.reading), files, folder, group, label, is_enhance=True
    )


def _merge(swaths: list[Input], outcomes: dict[str, _Outcome], folder: Path, overwrite: bool, is_alone: bool) -> None:
    """Unless one of them has failed."""
    own = [outcomes[each.name] for each in swaths]
    results = [folder / each.name for each in swaths if isinstance(outcomes[each.name], bool)]
    target = folder if is_alone else folder / swaths[0].name.removesuffix(f"-{swaths[0].swath}")
    if results and not any(isinstance(each, str) for each in own) and (True in own or not (target / MAP).exists()):
        write_mosaic(results, target, overwrite)


def _conclude(inputs: list[Input], outcomes: dict[str, _Outcome], folder: Path) -> None:
    """A swath may lie outside the bounds or the DEM, if another of its product does not."""
    met = [each.files for each in inputs if isinstance(outcomes[each.name], bool)]
    failures = [each for each in outcomes.values() if isinstance(each, str)]
    failures += [
        f"{each.name}: {outcomes[each.name]}"
        for each in inputs
        if isinstance(outcomes[each.name], OutsideError) and each.files not in met
    ]
    new, old = (list(outcomes.values()).count(each) for each in (True, False))
    print(f"\n{new} enhanced, {old} already done, {len(failures)} failed; in {folder}")
    if failures:
        listed = "".join(f"\n  {each}" for each in sorted(failures))
        raise InputError(f"{len(failures)} of the {len(outcomes)} inputs failed:{listed}")
