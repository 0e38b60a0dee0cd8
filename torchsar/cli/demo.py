"""`torchsar demo`."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from torchsar.cli.imaging import ImagingSettings, write_image
from torchsar.cli.launch import launch
from torchsar.cli.sweep import Summary
from torchsar.core.errors import InputError
from torchsar.core.settings import Settings
from torchsar.data import ComplexImage, PhaseHistory
from torchsar.data.bands import Band
from torchsar.data.source import as_source
from torchsar.simulation import Scatterers, circular_aperture, simulate
from torchsar.simulation.random_radars import image_of
from torchsar.simulation.terrain import landscape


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


class _Terrain(Settings):
    """The keys of conf/scene/terrain.yaml."""

    size: int = Field(ge=32, le=2048)
    band_width: float
    band_window: str

    def measure(self, seed: int) -> ComplexImage:
        random = np.random.default_rng(seed)
        return image_of(random, landscape(random, self.size), Band(self.band_width, window=self.band_window))


class _DemoSettings(ImagingSettings):
    scene: dict[str, Any]


def run(arguments: argparse.Namespace) -> None:
    launch("demo", _job, arguments)


def _job(config: dict[str, Any], inputs: list[str], folder: Path) -> Summary:
    if inputs:
        raise InputError(f"demo takes no file, but got {inputs[0]!r}; use `torchsar reconstruct FILE`")
    settings = _DemoSettings.parse(config)
    scene = (_Terrain if "size" in settings.scene else _Scene).parse(settings.scene, "scene.")
    return write_image(config, settings, lambda: as_source(scene.measure(settings.seed)), [], folder)
