"""`torchsar demo`."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from torchsar.cli.launch import launch
from torchsar.cli.reconstruct import ImagingSettings, form_image
from torchsar.cli.sweep import Summary
from torchsar.data import PhaseHistory
from torchsar.errors import InputError
from torchsar.settings import Settings
from torchsar.simulation import Scatterers, circular_aperture, simulate


class _Region(Settings):
    x: tuple[float, float]
    y: tuple[float, float]
    magnitude: float
    count: int


class _Aperture(Settings):
    center_frequency: float
    bandwidth: float
    azimuth: tuple[float, float]
    elevation: float | list[float]
    pulses: int
    frequencies: int


class _Scene(Settings):
    """The keys of conf/scene."""

    aperture: _Aperture
    points: list[tuple[float, float, float]]
    regions: list[_Region]
    snr: float | None
    missing_pulses: float
    missing_bands: list[tuple[float, float]]

    def measure(self, seed: int) -> PhaseHistory:
        points = np.reshape(self.points, (-1, 3))
        scene = Scatterers(points[:, :2], points[:, 2])
        for number, region in enumerate(self.regions, 1):
            scene += Scatterers.region(**dict(region), seed=seed + number)
        gaps: dict[str, Any] = {"missing_pulses": self.missing_pulses, "missing_bands": self.missing_bands}
        return simulate(scene, circular_aperture(**dict(self.aperture)), snr=self.snr, seed=seed, **gaps)


class _DemoSettings(ImagingSettings):
    scene: _Scene


def run(arguments: argparse.Namespace) -> None:
    launch("demo", _job, arguments)


def _job(config: dict[str, Any], inputs: list[str], folder: Path) -> Summary:
    if inputs:
        raise InputError(f"demo takes no file, but got {inputs[0]!r}; use `torchsar reconstruct FILE`")
    settings = _DemoSettings.parse(config)
    return form_image(settings, lambda: settings.scene.measure(settings.seed), [], folder)
