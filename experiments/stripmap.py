"""Raw stripmap echoes: how well points focus, and what a sparse prior gains when pulses are missing."""

import math
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from pydantic import PositiveInt
from torch import Tensor

import torchsar as ts
from torchsar.core.errors import unknown
from torchsar.plotting import drawing
from torchsar.simulation import Scatterers, stripmap_echoes
from torchsar.simulation.sparse_scenes import observe_strip
from torchsar.solvers.driver import Progress

from .common import BaseExperiment, Outcome, Table, counted, without_doubts

RADARS = {
    "airborne": (
        ts.StripmapRadar(
            carrier=5.3e9,
            chirp_rate=2e13,
            pulse_length=2.5e-6,
            sampling_rate=6e7,
            prf=100,
            velocity=150,
            near_range=19.5e3,
            doppler_centroid=0,
            doppler_bandwidth=80,
        ),
        (384, 384),
    ),
    "satellite": (
        ts.StripmapRadar(
            carrier=5.3e9,
            chirp_rate=-0.72e12,
            pulse_length=41.7e-6,
            sampling_rate=32.3e6,
            prf=1257,
            velocity=7062,
            near_range=9.9e5,
            doppler_centroid=0,
            doppler_bandwidth=900,
        ),
        (1024, 4096),
    ),
}
"""Each with the shape of its record."""
_REACH, _FINER = 24, 32  # pixels to each side of a point, and the factor that they are interpolated by
_SINC_WIDTH = 0.8859


class Quality(NamedTuple):
    """Of a point's response, along range and along azimuth."""

    widths: tuple[float, ...]
    """At half power, over that of an even band's sinc."""
    sidelobes: tuple[float, ...]
    """The highest, in dB."""
    offsets: tuple[float, ...]
    """Of the peak from the scatterer, in pixels."""


def point_quality(radar: ts.StripmapRadar, shape: tuple[int, int], device: str = "cpu") -> list[Quality]:
    """Of points between pixels, at near, middle and far range."""
    grid, sine = radar.grid(*shape), radar.squint_sine
    cosine, lead = math.sqrt(1 - sine**2), sine / math.sqrt(1 - sine**2)
    ranges = [float(grid.x[int(share * shape[1])]) + 0.3 * grid.spacing[0] for share in (0.25, 0.5, 0.75)]
    places = [(x, x * lead + (shape[0] / 2 + 0.4) * grid.spacing[1]) for x in ranges]
    qualities = []
    for x, y in places:
        data = stripmap_echoes(Scatterers([[x, y]], [1.0]), radar, shape)
        result = ts.reconstruct(data, "matched", device=device)
        column, row = (x - float(grid.x[0])) / grid.spacing[0], (y - float(grid.y[0])) / grid.spacing[1]
        top, left = round(row) - _REACH, round(column) - _REACH
        chip = result.image.cpu()[top : top + 2 * _REACH, left : left + 2 * _REACH]
        steps = torch.arange(-8 * _FINER, 8 * _FINER + 1).double() / _FINER
        aspect = grid.spacing[0] / grid.spacing[1]  # the cuts run along the line of sight, and across it
        cuts = [
            _cut(_interpolated(chip, row - top + down * steps, column - left + across * steps), steps)
            for down, across in ((lead * aspect, 1.0), (1.0, -lead / aspect))
        ]
        cells = data.resolution[0] * cosine / grid.spacing[0], data.resolution[1] / grid.spacing[1]
        widths = tuple(width / (_SINC_WIDTH * cell) for (width, _, _), cell in zip(cuts, cells, strict=True))
        qualities.append(Quality(widths, tuple(each[1] for each in cuts), tuple(each[2] for each in cuts)))
    return qualities


def _interpolated(chip: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Its power at these places, from the frequencies around the middle of its band."""
    spectrum, kernels = torch.fft.fft2(chip.to(torch.complex128)), []
    for axis, places in enumerate((rows, columns)):
        centre = (chip * chip.roll(1, axis).conj()).sum().angle() / (2 * math.pi)
        frequencies = centre + (torch.fft.fftfreq(chip.shape[axis]).double() - centre + 0.5) % 1 - 0.5
        kernels.append(torch.exp(2j * math.pi * places[:, None] * frequencies))
    return ((kernels[0] @ spectrum) * kernels[1]).sum(1).abs().square()


def _cut(power: Tensor, steps: Tensor) -> tuple[float, float, float]:
    values, peak = (power / power.max()).numpy(), int(power.argmax())
    width, sidelobe = 0.0, 0.0
    for side in (values[peak:], values[peak::-1]):
        null = int(np.argmax((np.diff(side) > 0) & (side[:-1] < 0.5)))
        width += float(np.interp(0.5, side[null::-1], np.arange(null, -1, -1))) / _FINER
        sidelobe = max(sidelobe, side[null:].max())
    return width, 10 * math.log10(sidelobe), float(steps[peak])


class Experiment(BaseExperiment):
    radars: list[str]
    squints: list[float]
    size: PositiveInt
    snr: float
    missing_pulses: list[float]
    scenes: PositiveInt

    @without_doubts()
    def run(self, inputs: list[str], progress: Progress) -> Outcome:
        methods = {"matched": ts.methods.Matched(), "point": ts.methods.Point(), "tuned": ts.methods.Point(tune=True)}
        errors, pictures = [], []
        for missing in counted(self.missing_pulses, progress):
            scenes = [observe_strip(self.size, self.seed + each, self.snr, missing) for each in range(self.scenes)]
            (data, grid, truth), pairs = scenes[0], [(data, truth) for data, _, truth in scenes]
            row, maps = {"missing": missing}, {f"truth, {missing:.0%} missing": truth.abs().square()}
            for name, method in methods.items():
                items = ts.learning.evaluate(method, pairs, grid=grid, device=self.device)
                row[f"{name} (dB)"] = round(float(np.mean([each["error_db"] for each in items])), 1)
                maps[name] = ts.reconstruct(data, method, grid=grid, device=self.device).power
            errors.append(row)
            pictures.append(maps)
        square = ts.Grid(self.size, 1.0)
        figure = drawing.name_axes(drawing.first_maps_sheet(pictures, square), ts.Header(has_spacing=False))
        return Outcome({"scenes": figure}, {"errors": errors, "focus": self._focus()})

    def _focus(self) -> Table:
        table: Table = []
        for name, prfs in product(self.radars, self.squints):
            if name not in RADARS:
                raise unknown("radar", name, RADARS)
            radar, shape = RADARS[name]
            points = point_quality(replace(radar, doppler_centroid=prfs * radar.prf), shape, self.device)
            widths, sidelobes, _ = np.transpose(points, (1, 0, 2))
            table.append(
                {
                    "radar": name,
                    "centroid (PRFs)": prfs,
                    "worst width (%)": round(100 * float(np.abs(widths - 1).max()), 1),
                    "lowest sidelobe (dB)": round(float(sidelobes.min()), 2),
                    "highest sidelobe (dB)": round(float(sidelobes.max()), 2),
                }
            )
        return table
