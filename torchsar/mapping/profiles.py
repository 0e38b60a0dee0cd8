"""The terrain as the radar sees it along each azimuth line: the lit area in each range cell, layover and shadow.

The area across the line of sight is the range times the look angle that a piece of ground adds to all before it. So
shadow has none, and summing it into range cells loses nothing (the area factor of Small, 2011).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from torchsar.io.earth.coordinates import geodetic, upwards
from torchsar.io.earth.footprint import Footprint, incidence_at
from torchsar.io.earth.models import Sensor, ground_steps
from torchsar.mapping import lattice

LAYOVER, SHADOW = 1, 2
_STEPS_PER_POST = 3  # of the DEM
_SPARE_STEPS, _LONGEST_STEP = 4, 16  # the second in samples, or a coarse DEM would lead beyond the radar's view
_SLACK = 4  # posts beyond the DEM, so that one that is cut to the scene flattens its edges too
_UPRIGHT, _LEANING_ROUNDS = 0.02, 4  # radians by which a line's surface may lean and be taken as vertical
_SHORTEST = 0.25  # range cells, over which a piece of ground is spread
_LONGEST_MARGIN = 2000  # steps
_STEEPEST = math.radians(5)  # of incidence


@dataclass(frozen=True, eq=False)
class Profiles:
    """Each is (lines, steps) at even `lines`, and at the places that even `samples` have at the middle height."""

    lines: np.ndarray
    samples: np.ndarray
    cells: Tensor
    """The step whose range each place has, on the terrain."""
    angles: Tensor
    """Its look angle times its range, in metres."""
    cell_metres: Tensor
    is_known: Tensor

    @classmethod
    def of(
        cls, footprint: Footprint, lines: tuple[float, float], samples: tuple[float, float], metres: float = 0.0
    ) -> "Profiles":
        """For these spans in azimuth and in range, in steps of at least `metres` on the ground."""
        sensor, terrain, span = footprint.model, footprint.terrain, footprint.span
        assert isinstance(sensor, Sensor)
        in_file = slice(None, None, 1 if sensor.range_axis else -1)
        row, column = [sum(lines) / 2, sum(samples) / 2][in_file]
        line_metres, sample_metres = list(ground_steps(sensor, row, column))[in_file]
        here = sensor.ground(row, column, span[0])
        posts = terrain.pixels(*geodetic(here[:, None] + np.c_[np.zeros(3), np.eye(3)])[:2])
        post_metres = 1 / np.linalg.norm(posts[:, 1:] - posts[:, :1], 2)
        metres = max(metres, min(post_metres / _STEPS_PER_POST, _LONGEST_STEP * sample_metres))
        slope = math.tan(float(incidence_at(sensor, row, column)))
        step = max(1.0, metres / sample_metres)
        margin = min((span[1] - span[0]) * (slope + 1 / slope) / sample_metres, _LONGEST_MARGIN * step)
        nearest = [np.full(2, sum(lines) / 2), samples[0] + np.arange(2)][in_file]
        before = min(
            margin, max(0, _samples_to_nadir(sensor, nearest[0], nearest[1], sum(span) / 2) - (_SPARE_STEPS + 1) * step)
        )
        down, across = (
            _even(lines, max(1.0, metres / line_metres)),
            _even((samples[0] - before, samples[1] + margin), step),
        )
        shape = len(down), len(across)

        rows, columns = np.meshgrid(
            *(each[0] + (each[1] - each[0]) * lattice.nodes(len(each)) for each in (down, across)), indexing="ij"
        )[in_file]
        ground, antenna = sensor.ground(rows, columns, sum(span) / 2), sensor.antenna(rows, columns)
        rising = sensor.ground(rows, columns, sum(span) / 2 + 10) - ground
        up, normal = upwards(ground), _unit(np.cross(ground - antenna, rising, axis=0))
        lean = (up * normal).sum(0)
        # Straight up, as far as that stays in the surface that the line images.
        places = ground[:, None] + ((up - lean * normal) / (1 - lean**2))[:, None] * (
            lattice.levels(span) - sum(span) / 2
        )
        heights, in_dem = torch.full(shape, sum(span) / 2), terrain.pixels(*geodetic(places)[:2])
        for _ in range(1 if np.abs(lean).max() < _UPRIGHT else _LEANING_ROUNDS):
            heights, is_known = terrain.heights(lattice.at_heights(in_dem, span, heights), _SLACK)

        looks = places - antenna[:, None]
        ahead, beside = (
            (looks * _unit(each)[:, None][..., [rows.shape[1] // 2]]).sum(0) for each in (ground - antenna, rising)
        )
        ranges = np.linalg.norm(looks, axis=0)
        cells = (sensor.pixels(places)[in_file][1] - across[0]) / step
        cells, angles, own = lattice.at_heights(
            np.stack([cells, np.arctan2(beside, ahead) * ranges.mean(), ranges]), span, heights
        )
        angles = torch.nn.functional.pad((angles.diff(dim=1) * own[:, 1:] / ranges.mean()).cumsum(1), (1, 0))
        cell_metres = lattice.between_nodes(np.gradient(ranges[1], axis=1) / lattice.STEP, shape)
        return cls(down, across, cells, angles, cell_metres, is_known)

    def area_factor(self, lines: np.ndarray, samples: np.ndarray) -> Tensor:
        """The lit area across the line of sight, over a cell's in the slant plane; NaN off the DEM."""
        lit = self.angles.cummax(1).values.diff(dim=1)
        area, unknown = (self._in_cells(each) for each in (lit, (~self.is_known[:, 1:]) * (lit + lit.mean())))
        area = torch.where(unknown > area / 2 + 1e-3, torch.nan, area / self.cell_metres)
        down, across = torch.meshgrid(torch.from_numpy(lines), torch.from_numpy(samples), indexing="ij")
        return self._at(area, down, across, "bilinear")

    def mask(self, lines: Tensor, samples: Tensor) -> Tensor:
        """The sum of `LAYOVER` and `SHADOW` at the places that these pixels have at the middle height."""
        return self._at(self._flags, lines, samples, "nearest")

    @cached_property
    def _flags(self) -> Tensor:
        cells, angles = self.cells, self.angles
        is_folded = (cells < cells.cummax(1).values) | (cells > cells.flip(1).cummin(1).values.flip(1))
        return LAYOVER * is_folded + SHADOW * (angles < angles.cummax(1).values)

    def _in_cells(self, amounts: Tensor) -> Tensor:
        """What each piece between two steps has, spread evenly over the range cells that it spans."""
        middle, count = (self.cells[:, 1:] + self.cells[:, :-1]) / 2 + 0.5, self.cells.shape[1]
        length = self.cells.diff(dim=1).abs().clamp(min=_SHORTEST)
        changes = amounts.new_zeros(len(amounts), count + 2, dtype=torch.float64)
        for sign in (1, -1):
            end = (middle - sign * length / 2).clamp(0, count)
            for index, share in ((end.long(), 1 - end.frac()), (end.long() + 1, end.frac())):
                changes.scatter_add_(1, index, sign * share * amounts / length)
        return changes.cumsum(1)[:, :count]

    def _at(self, values: Tensor, lines: Tensor, samples: Tensor, mode: str) -> Tensor:
        down, across = (
            2 * (at - own[0]) / (own[-1] - own[0]) - 1 for at, own in ((lines, self.lines), (samples, self.samples))
        )
        return grid_sample(
            values.float()[None, None], torch.stack([across, down], -1).float()[None], mode, "border", True
        )[0, 0]


def _samples_to_nadir(sensor: Sensor, rows: np.ndarray, columns: np.ndarray, height: float) -> float:
    """From the first of two neighbours in range to `_STEEPEST`. An aircraft over mountains comes that near."""
    ground = sensor.ground(rows, columns, height)
    looks = sensor.antenna(rows, columns) - ground
    near, far = np.linalg.norm(looks, axis=0)
    return float((near - (looks * upwards(ground)).sum(0)[0] / math.cos(_STEEPEST)) / abs(far - near))


def _even(span: tuple[float, float], step: float) -> np.ndarray:
    return step * np.arange(math.floor(span[0] / step) - _SPARE_STEPS, math.floor(span[1] / step) + _SPARE_STEPS + 1)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=0).clip(1e-30)
