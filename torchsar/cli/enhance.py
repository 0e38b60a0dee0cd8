"""`torchsar enhance`."""

import argparse
from pathlib import Path
from typing import Any

from torchsar.cli.batches import Mosaic, probed_range, recorded_range, shared_lattice
from torchsar.cli.identity import holds_result
from torchsar.cli.imaging import ImagingSettings, checked_method, write_image
from torchsar.cli.launch import launch
from torchsar.cli.sweep import Summary
from torchsar.core.errors import InputError, in_a_line
from torchsar.core.processes import ProcessGroup, joined
from torchsar.io.decoding.pixels import DetectedImageError
from torchsar.io.earth.dem_files import dem_files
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
    terrain = {each.resolve() for each in dem_files(settings.dem)} if settings.dem else set()
    inputs = [each for each in inputs if each.files[0].resolve() not in terrain] or inputs
    with joined() as group:
        if len(inputs) == 1:
            return _enhance(inputs[0], config, folder, group) or {}
        mosaics = Mosaic.all_of(inputs, folder)
        lattices: dict[str, dict[str, Any]] = {}
        for mosaic in mosaics if settings.map else ():
            mosaic.require_room(settings.overwrite)
            lattices |= dict.fromkeys((each.name for each in mosaic.swaths), shared_lattice(mosaic.swaths, settings))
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
        for mosaic in mosaics:
            _merge(mosaic, outcomes, folder, settings.map)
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
        return (cause if file in cause else f"{file}: {cause}") + f" (swath {source.swath})" * bool(source.swath)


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


def _merge(mosaic: Mosaic, outcomes: dict[str, _Outcome], folder: Path, is_wanted: bool) -> None:
    """An earlier one goes once any of its swaths is new."""
    own = [outcomes[each.name] for each in mosaic.swaths]
    results = [folder / each.name for each in mosaic.swaths if isinstance(outcomes[each.name], bool)]
    if is_wanted and results and not any(isinstance(each, str) for each in own):
        if True in own or not (mosaic.folder / MAP).exists():
            mosaic.write(results)
    elif True in own:
        mosaic.remove()
        if is_wanted:
            print(f"note: a swath has failed, so {mosaic.folder / MAP} is not written")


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
