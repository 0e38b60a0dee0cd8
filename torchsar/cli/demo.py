"""`torchsar demo`."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pydantic import Field

from torchsar.cli.imaging import ImagingSettings, write_image
from torchsar.cli.launch import launch
from torchsar.cli.sweep import Summary
from torchsar.core.errors import InputError
from torchsar.core.settings import Settings
from torchsar.data import ComplexImage, PhaseHistory
from torchsar.data.bands import Band
from torchsar.data.source import as_source
from torchsar.geometry import Geometry
from torchsar.linalg import squared_magnitude
from torchsar.metrics import error_db, log_error_db
from torchsar.operators import Spotlight
from torchsar.pipeline.result import Reconstruction
from torchsar.simulation import Scatterers, circular_aperture, simulate
from torchsar.simulation.random_radars import image_of
from torchsar.simulation.terrain import landscape

TrueError = Callable[[Reconstruction], Summary]
TRUE_ERROR = "error (dB)"
_DARKEST = 1e-3  # of the mean power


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

    def measure(self, seed: int) -> tuple[PhaseHistory, TrueError]:
        points = np.reshape(self.points, (-1, 3))
        scene = Scatterers(points[:, :2], points[:, 2])
        for number, region in enumerate(self.regions, 1):
            scene += Scatterers.region(**dict(region), seed=seed + number)
        gaps: dict[str, Any] = {"missing_pulses": self.missing_pulses, "missing_bands": self.missing_bands}
        geometry = circular_aperture(**dict(self.aperture))
        return simulate(scene, geometry, snr=self.snr, seed=seed, **gaps), partial(_echo_error, scene, geometry)


class _Terrain(Settings):
    """The keys of conf/scene/terrain.yaml."""

    size: int = Field(ge=32, le=2048)
    band_width: float
    band_window: str

    def measure(self, seed: int) -> tuple[ComplexImage, TrueError]:
        random = np.random.default_rng(seed)
        terrain = landscape(random, self.size)
        image = image_of(random, terrain, Band(self.band_width, window=self.band_window))
        return image, partial(_power_error, torch.from_numpy(terrain.clutter + terrain.points))


def _echo_error(scene: Scatterers, geometry: Geometry, result: Reconstruction) -> Summary:
    """Scatterers lie between the pixels, so the image is judged by its echoes, against the scene's without noise."""
    if result.image.shape != result.grid.shape:
        return {}
    true = scene.echoes(geometry)
    echoes = Spotlight(geometry, result.grid)(result.image.detach().cpu()).to(torch.complex128)
    if result.method.gives().conventional:  # it counts a scatterer once for each pixel of its main lobe
        echoes = echoes * (echoes.conj() * true).real.sum() / squared_magnitude(echoes).sum()
    return {TRUE_ERROR: error_db(echoes, true)}


def _power_error(true: torch.Tensor, result: Reconstruction) -> Summary:
    if result.power.shape != true.shape:
        return {}
    floor = _DARKEST * true.mean()
    return {TRUE_ERROR: log_error_db(result.power.cpu() + floor, true + floor)}


class _DemoSettings(ImagingSettings):
    scene: dict[str, Any]


def run(arguments: argparse.Namespace) -> None:
    launch("demo", _job, arguments)


def _job(config: dict[str, Any], inputs: list[str], folder: Path) -> Summary:
    if inputs:
        raise InputError(f"demo takes no file, but got {inputs[0]!r}; use `torchsar reconstruct FILE`")
    settings = _DemoSettings.parse(config)
    scene = (_Terrain if "size" in settings.scene else _Scene).parse(settings.scene, "scene.")
    data, true_error = scene.measure(settings.seed)
    return write_image(config, settings, lambda: as_source(data), [], folder, true_error=true_error)
