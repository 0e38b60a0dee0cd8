"""`torchsar reconstruct`."""

import argparse
from pathlib import Path
from typing import Any

from torchsar.cli.imaging import ImagingSettings, write_image
from torchsar.cli.launch import launch
from torchsar.cli.sweep import Summary
from torchsar.core.errors import InputError
from torchsar.io.reading import open_source


def run(arguments: argparse.Namespace) -> None:
    launch("reconstruct", _job, arguments)


def _job(config: dict[str, Any], inputs: list[str], folder: Path) -> Summary:
    if not inputs:
        raise InputError("no file was given; try `torchsar reconstruct FILE`, or `torchsar demo`, which needs none")
    settings = ImagingSettings.parse(config)
    return write_image(config, settings, lambda: open_source(inputs, **settings.reading), inputs, folder)
