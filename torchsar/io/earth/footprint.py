"""An image on its terrain: what it covers, and which of its pixels cover some bounds."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch

from torchsar.core.errors import InputError
from torchsar.data import Header
from torchsar.data.image_file import ImageFile
from torchsar.geometry.range_doppler import lines_of
from torchsar.io.earth.coordinates import (
    Bounds,
    bounds_of,
    earth_centred,
    geodetic,
    in_words,
    lattice_in,
    shared_bounds,
    upwards,
)
from torchsar.io.earth.models import Model, Sensor, model_of
from torchsar.io.earth.terrain import HIGHEST_GEOID, Geoid, Terrain, read_dem, stated_terrain

_SIDE, _LEVELS = 17, 17
_REACH = 0.2  # degrees: how far terrain may lie from where the stated height puts it
_SPARE = 4  # pixels around a crop
_TYPICAL_GEOID = 30  # metres from the ellipsoid, as an RMS


class OutsideError(InputError):
    """The bounds or the DEM miss this image. They may yet meet another swath of its product."""


@dataclass(frozen=True, eq=False)
class Footprint:
    """The file's `rows` and `columns`, each from the first to the last, on a DEM or at their stated height."""

    header: Header
    model: Model
    rows: tuple[float, float]
    columns: tuple[float, float]
    dem: Terrain | None

    @classmethod
    def of_image(cls, image: ImageFile, purpose: str, dem: Path | None, geoid: Geoid) -> "Footprint":
        header, (top, left) = image.header, image.header.first_pixel
        model = model_of(header, purpose)
        rows, columns = (top, top + image.shape[-2] - 1), (left, left + image.shape[-1] - 1)
        return cls(header, model, rows, columns, read_dem(dem, geoid) if dem and isinstance(model, Sensor) else None)

    @cached_property
    def terrain(self) -> Terrain:
        return self.dem or stated_terrain(self.header, self.model, self._bounds_at(self.model.height))

    @cached_property
    def span(self) -> tuple[float, float]:
        """The lowest and the highest terrain that the image may show."""
        stated = self._bounds_at(self.model.height)
        west, south, east, north = np.add(stated, _REACH * np.array([-1, -1, 1, 1])).tolist()
        span = self.terrain.span((west, max(south, -90), east, min(north, 90)))
        if not (span := span and self.terrain.span(self._bounds_at(*span))):
            raise self._missed(stated)
        return span

    @cached_property
    def lines(self) -> tuple[float, float]:
        """Those of the first and the last row, or the least and the most where bursts overlap."""
        lines = lines_of(np.arange(math.floor(self.rows[0]), math.ceil(self.rows[1]) + 1), self.model.bursts)
        return float(lines.min()), float(lines.max())

    @property
    def middle(self) -> tuple[float, float]:
        """The line and the sample there."""
        return sum(self.lines) / 2, sum(self.columns) / 2

    @cached_property
    def places(self) -> tuple[np.ndarray, float]:
        """(2, count): longitudes and latitudes throughout the image, on the terrain; and the share that that covers."""
        low, high = self.span
        levels = np.linspace(low - 1, high + 1, _LEVELS)[:, None]
        longitudes, latitudes, _ = self._lattice(levels)
        heights, is_known = (
            each.numpy()
            for each in self.terrain.heights(torch.from_numpy(self.terrain.pixels(longitudes, latitudes).copy()))
        )
        is_below = levels < heights.clip(low, high)
        crosses = np.zeros_like(is_below)
        crosses[1:] = is_below[1:] != is_below[:-1]
        crosses[:-1] |= crosses[1:]
        return np.array([longitudes[crosses], latitudes[crosses]]), float((crosses & is_known).any(0).mean())

    @property
    def incidence(self) -> float:
        """Radians, in the middle."""
        assert isinstance(self.model, Sensor)
        return float(incidence_at(self.model, *self.middle))

    @property
    def note(self) -> str:
        """What is assumed of the terrain."""
        if self.dem or not isinstance(self.model, Sensor):
            return "" if self.terrain.has_geoid_left_in else self.terrain.note
        low, high = (f"{each:.0f}" for each in self.span)
        return (
            f"there is no dem=, so the ground is taken at the product's own terrain height, "
            f"{low if low == high else f'{low} to {high}'} m; each 100 m that this is off moves the map by "
            f"{100 / math.tan(self.incidence):.0f} m"
        )

    def window(self, bounds: Bounds) -> tuple[slice, slice] | None:
        """The file's rows and columns, within these, that show the terrain in some bounds."""
        if (shared := shared_bounds(bounds_of(*self.places[0]), bounds)) is None:
            return None
        (longitudes, latitudes), heights = lattice_in(shared, 2 * _SIDE), self.terrain.span(shared) or self.span
        lines, samples = self.model.pixels(earth_centred(longitudes, latitudes, np.reshape(heights, (2, 1, 1))))
        beyond = [
            np.abs(at - sum(ends) / 2) - (ends[1] - ends[0]) / 2
            for at, ends in zip((lines, samples), (self.lines, self.columns), strict=True)
        ]
        gap = max(np.abs(np.diff(each, axis=axis)).max() for each in (lines, samples) for axis in (1, 2))
        spread = np.ptp(samples, axis=0)
        if not (is_near := (beyond[0] <= gap) & (beyond[1] <= gap + spread)).any():
            return None
        rows = np.arange(math.floor(self.rows[0]), math.ceil(self.rows[1]) + 1)
        own, columns = lines_of(rows, self.model.bursts), np.arange(self.columns[0], self.columns[1] + 1)
        rows = rows[(own >= lines[is_near].min() - _SPARE) & (own <= lines[is_near].max() + _SPARE)]
        columns = columns[(columns >= samples[is_near].min() - _SPARE) & (columns <= samples[is_near].max() + _SPARE)]
        if not (len(rows) and len(columns)):
            return None
        return slice(int(rows[0]), int(rows[-1]) + 1), slice(int(columns[0]), int(columns[-1]) + 1)

    def doubts(self) -> list[str]:
        """Of its DEM. It raises if that misses the image."""
        if (dem := self.dem) is None:
            return []
        if not (share := self.places[1]) and self.window(dem.bounds) is None:
            raise self._missed(self._bounds_at(*self.span))
        part = f"{dem.name} covers about {max(share, 0.01):.0%} of the image, and the rest has no data"
        doubts = [*dem.doubts, *[part] * (share < 0.8)]
        if dem.has_geoid_left_in:
            shift = 1 / math.tan(self.incidence)
            doubts.append(
                f"{dem.name} holds {dem.note}, and PROJ has no grid of that geoid, so its heights are taken as above "
                f"the ellipsoid. That is an error of typically {_TYPICAL_GEOID} m and at most {HIGHEST_GEOID} m, "
                f"which moves the map by {_TYPICAL_GEOID * shift:.0f} m or up to {HIGHEST_GEOID * shift:.0f} m; fetch "
                "the grid with `pyproj sync`, or give the geoid's height here as geoid=METRES"
            )
        return doubts

    def _missed(self, scene: Bounds) -> OutsideError:
        terrain = self.terrain
        return OutsideError(
            f"the DEM misses the scene: {terrain.name} has no heights at {in_words(scene)}, "
            f"and spans {in_words(terrain.bounds)}"
        )

    def _lattice(self, heights: np.ndarray) -> np.ndarray:
        """(3, heights, nodes), to the pixels' outer edges."""
        lines, samples = np.meshgrid(
            *(np.linspace(low - 0.5, high + 0.5, _SIDE) for low, high in (self.lines, self.columns))
        )
        return geodetic(self.model.ground(lines.ravel()[None] + 0 * heights, samples.ravel()[None], heights))

    def _bounds_at(self, *heights: float) -> Bounds:
        longitudes, latitudes, _ = self._lattice(np.array(heights)[:, None])
        return bounds_of(longitudes, latitudes)


def incidence_at(sensor: Sensor, rows: np.ndarray | float, columns: np.ndarray | float) -> np.ndarray:
    """Radians, on level ground at the stated height."""
    ground = sensor.ground(rows, columns, sensor.height)
    look = sensor.antenna(rows, columns) - ground
    return np.arccos((look * upwards(ground)).sum(0) / np.linalg.norm(look, axis=0))


def cut_to(image: ImageFile, footprint: Footprint, bounds: Bounds) -> ImageFile:
    """The part of the image that shows what lies in the bounds."""
    if (window := footprint.window(bounds)) is None:
        own = in_words(bounds_of(*footprint.places[0]))
        others = "".join(f"; this is {each}" for each in image.header.provenance.notes if "input.swath" in each)
        raise OutsideError(f"input.bounds={list(bounds)} misses the image, which lies within {own}{others}")
    rows, columns = (
        slice(each.start - first, each.stop - first)
        for each, first in zip(window, image.header.first_pixel, strict=True)
    )
    part = image.cut(rows, columns)
    return replace(part, header=replace(part.header, bounds=bounds))
