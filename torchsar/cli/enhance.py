"""`torchsar enhance`."""

import argparse
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from torchsar.cli.imaging import ImagingSettings, checked_method, deciding_keys, fingerprint, write_image
from torchsar.cli.launch import launch
from torchsar.cli.stored_config import load_saved
from torchsar.cli.sweep import Summary
from torchsar.core.errors import InputError, in_a_line
from torchsar.core.processes import ProcessGroup, joined
from torchsar.io.inputs import Input, separate_inputs
from torchsar.io.options import ReadOptions
from torchsar.io.reading import open_source
from torchsar.io.writers.exports import require_exports
from torchsar.io.writers.folder import REPORT, require_writable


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


def _attempt(source: Input, label: str, config: dict[str, Any], folder: Path) -> bool | str:
    """Whether there was anything to do, or else what went wrong."""
    print(label, flush=True)
    try:
        return _enhance(source, config, folder, ProcessGroup(), label) is not None
    except Exception as error:  # even a bug that one file meets must not cost the others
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
    is_done = not settings.overwrite and _holds(folder, config, files)
    if not is_done:
        require_writable(folder, settings.overwrite)
    if all(group.gather(is_done)):  # all must have looked before the first can finish
        print(f"already done, in {folder}; overwrite=true would do it again")
        return None
    return write_image(
        config, settings, lambda: open_source(files, **settings.input), files, folder, group, label, on_map=True
    )


def _holds(folder: Path, config: dict[str, Any], files: list[str]) -> bool:
    """Whether the result there is of these files as they are now, and of these keys, whichever release wrote it."""
    with suppress(OSError, ValueError, KeyError, TypeError, yaml.YAMLError):
        report, stored = json.loads((folder / REPORT).read_text(encoding="utf-8")), load_saved(folder)
        as_written = yaml.safe_load((folder / "config.yaml").read_bytes())
        is_same = report["fingerprint"] == fingerprint(config, files) or (
            deciding_keys(stored) == deciding_keys(config) and report["fingerprint"] == fingerprint(as_written, files)
        )
        is_same = is_same and all(stored[key] == config[key] for key in ("export", "db_range"))
        return is_same and all((folder / name).exists() for name in report["files"])
    return False


def _conclude(outcomes: list[bool | str], folder: Path) -> None:
    failures = [each for each in outcomes if isinstance(each, str)]
    print(
        f"\n{outcomes.count(True)} enhanced, {outcomes.count(False)} already done, {len(failures)} failed; in {folder}"
    )
    if failures:
        listed = "".join(f"\n  {each}" for each in sorted(failures))
        raise InputError(f"{len(failures)} of the {len(outcomes)} inputs failed:{listed}")
