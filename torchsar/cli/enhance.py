"""`torchsar enhance`."""

import argparse
import json
import os
import traceback
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from torchsar.cli.imaging import ImagingSettings, checked_method, fingerprint, write_image
from torchsar.cli.launch import launch
from torchsar.cli.stored_config import load_saved
from torchsar.cli.sweep import Summary
from torchsar.errors import InputError, explain
from torchsar.formats.inputs import Input, separate_inputs
from torchsar.formats.options import ReadOptions
from torchsar.formats.reading import open_source
from torchsar.output.exports import require_exports
from torchsar.output.folder import REPORT, require_writable
from torchsar.pipeline.team import Team, joined


def run(arguments: argparse.Namespace) -> None:
    launch("enhance", _job, arguments, may_be_done=True)


def _job(config: dict[str, Any], paths: list[str], folder: Path) -> Summary:
    if not paths:
        raise InputError("no file was given; try `torchsar enhance FILE`")
    settings = _on_own_gpu(ImagingSettings.parse(config))
    # A bad key is one mistake, and not one for each file.
    checked_method(settings), require_exports(settings.export), ReadOptions.parse(settings.input, "input.")
    inputs = separate_inputs(paths, by_swath=settings.input.get("swath") is None)
    with joined() as team:
        if team.size > 1 and settings.output is None:
            raise InputError("with several processes, name the folder with output=FOLDER, so that all agree on it")
        if len(inputs) == 1:
            return _enhance(inputs[0], settings, folder, team) or {}
        outcomes = [
            _attempt(each, f"[{index + 1}/{len(inputs)}] {each.name}", settings, folder / each.name)
            for index, each in enumerate(inputs)
            if team.takes(index)
        ]
        outcomes = [outcome for share in team.gather(outcomes) for outcome in share]
    if team.rank == 0:
        _conclude(outcomes, folder)
    return {}


def _attempt(source: Input, label: str, settings: ImagingSettings, folder: Path) -> bool | str:
    """Whether there was anything to do, or else what went wrong."""
    print(label, flush=True)
    try:
        return _enhance(source, settings, folder, Team(), label) is not None
    except Exception as error:  # even a bug that one file meets must not cost the others
        if os.environ.get("TORCHSAR_DEBUG"):
            traceback.print_exc()
        cause = explain(error) or traceback.format_exception_only(error)[-1].strip()
        file = str(source.files[0])
        print("failed; going on", flush=True)
        return cause if file in cause else f"{file}: {cause}"


def _enhance(
    source: Input, settings: ImagingSettings, folder: Path, team: Team, label: str | None = None
) -> Summary | None:
    """The run's figures, or None if `folder` holds its result already."""
    files = [str(file) for file in source.files]
    if source.swath:
        settings = settings.model_copy(update={"input": settings.input | {"swath": source.swath}})
    is_done = not settings.overwrite and _holds(folder, fingerprint(settings, files), settings)
    if not is_done:
        require_writable(folder, settings.overwrite)
    if all(team.gather(is_done)):  # all must have looked before the first can finish
        print(f"already done, in {folder}; overwrite=true would do it again")
        return None
    return write_image(settings, lambda: open_source(files, **settings.input), files, folder, team, label, on_map=True)


def _holds(folder: Path, run: str, settings: ImagingSettings) -> bool:
    with suppress(OSError, ValueError, KeyError, TypeError):
        report = json.loads((folder / REPORT).read_text(encoding="utf-8"))
        stored = load_saved(folder)
        is_same = report["fingerprint"] == run and all(
            stored[key] == getattr(settings, key) for key in ("export", "db_range")
        )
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


def _on_own_gpu(settings: ImagingSettings) -> ImagingSettings:
    if settings.imaging().like.is_cuda and settings.device in ("auto", "cuda") and "LOCAL_RANK" in os.environ:
        return settings.model_copy(
            update={"device": f"cuda:{int(os.environ['LOCAL_RANK']) % torch.cuda.device_count()}"}
        )
    return settings
