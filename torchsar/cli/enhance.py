"""`torchsar enhance`."""

import argparse
from pathlib import Path
from typing import Any

from torchsar.cli.identity import holds_result
from torchsar.cli.imaging import ImagingSettings, checked_method, write_image
from torchsar.cli.launch import launch
from torchsar.cli.sweep import Summary
from torchsar.core.errors import InputError, in_a_line
from torchsar.core.processes import ProcessGroup, joined
from torchsar.io.decoding.pixels import DetectedImageError
from torchsar.io.inputs import Input, separate_inputs
from torchsar.io.options import ReadOptions
from torchsar.io.reading import open_source
from torchsar.io.writers.exports import require_exports
from torchsar.io.writers.folder import require_writable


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
        outcomes = [
            _attempt(each, f"[{index + 1}/{len(inputs)}] {each.name}", config, folder / each.name)
            for index, each in enumerate(inputs)
            if group.takes(index)
        ]
        outcomes = [outcome for share in group.gather(outcomes) for outcome in share]
    if group.rank == 0:
        _conclude(outcomes, folder)
    return {}


def _attempt(source: Input, label: str, config: dict[str, Any], folder: Path) -> bool | str | None:
    """Whether there was anything to do, or else what went wrong; None for a quicklook."""
    print(label, flush=True)
    try:
        return _enhance(source, config, folder, ProcessGroup(), label) is not None
    except Exception as error:  # even a bug that one file meets must not cost the others
        if isinstance(error, DetectedImageError) and source.may_be_a_picture:
            print(f"note: {source.files[0]} is a picture with no phase, and is skipped", flush=True)
            return None
        cause, file = in_a_line(error), str(source.files[0])
        print("failed; going on", flush=True)
        return cause if file in cause else f"{file}: {cause}"


def _enhance(
    source: Input, config: dict[str, Any], folder: Path, group: ProcessGroup, label: str | None = None
) -> Summary | None:
    """The run's figures, or None if `folder` holds its result already."""
    files = [str(file) for file in source.files]
    if source.swath:
        config = config | {"input": config["input"] | {"swath": source.swath}}
    settings = ImagingSettings.parse(config).for_this_process()
    is_done = not settings.overwrite and holds_result(folder, config, files)
    if not is_done:
        require_writable(folder, settings.overwrite)
    if all(group.gather(is_done)):  # all must have looked before the first can finish
        print(f"already done, in {folder}; overwrite=true would do it again")
        return None
    return write_image(
        config, settings, lambda: open_source(files, **settings.input), files, folder, group, label, is_enhance=True
    )


def _conclude(outcomes: list[bool | str | None], folder: Path) -> None:
    failures = [each for each in outcomes if isinstance(each, str)]
    print(
        f"\n{outcomes.count(True)} enhanced, {outcomes.count(False)} already done, {len(failures)} failed; in {folder}"
    )
    if failures:
        listed = "".join(f"\n  {each}" for each in sorted(failures))
        raise InputError(f"{len(failures)} of the {len(outcomes)} inputs failed:{listed}")
