"""Bright scatterers just outside a grid. A solver can explain their sidelobes only by false ones at its edge."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsar.core.filters import local_maxima
from torchsar.data import PhaseHistory
from torchsar.geometry import Geometry, Grid
from torchsar.geometry.collection import nearest_range
from torchsar.measurements.base import Measurement
from torchsar.measurements.levels import Levels
from torchsar.measurements.pulses import PulseMeasurement
from torchsar.measurements.sparse import rough_sparse_image

_CELLS = 40
_CHEAP_SIDE, _WIDEST = 256, 160  # pixels: of a grid with its margins, and of one margin
_NEAREST = 0.25  # of the distance to the antenna
_GUARD = 2  # resolution cells between a margin and the aliases of the opposite one
_BRIGHT, _HARMFUL = 5.0, 1.5  # times the median: a scatterer, and its sidelobes at the edge
_FAINTEST = 0.005  # of the peak inside
_THRESHOLD = 2.5  # times the median
_HOST_PIXELS = 2**15  # in a whole batch; launching so small a solve's steps takes longer than computing them


@dataclass(frozen=True, eq=False)
class Outsiders:
    """The scatterers that a sparse image finds in the margin of the `wider` measurement, for the items they harm."""

    wider: PulseMeasurement
    image: Tensor
    is_harmed: Tensor
    peak: Tensor

    def removed_from(self, measurement: Measurement) -> Measurement:
        """The measurement that they were found in, less their echoes."""
        samples = measurement.samples - self.wider.operator(self.image)
        left = replace(measurement, samples=samples, data=replace(measurement.data, samples=samples))
        # What is left of a scatterer is in proportion to it, so weights stay relative to its peak, as on a larger grid.
        peak = torch.where(self.is_harmed, self.peak, left.levels.peak)
        return replace(left, fixed_levels=left.levels._replace(peak=peak))

    def echoes_in(self, other: Measurement) -> Tensor:
        """Their echoes in other pulses of the same scene."""
        assert isinstance(other.data, PhaseHistory)
        wider = self.wider.of_other(other.data, self.wider.grid)
        return wider.operator(wider.to_model(self.wider.restore(self.image)))


def find_outsiders(measurement: Measurement) -> Outsiders | None:
    """None unless something in a margin around the grid is bright enough to matter."""
    if not isinstance(measurement, PulseMeasurement) or measurement.grid.is_volume:
        return None
    data, grid = measurement.data, measurement.grid
    cells = [min(cell / step, 1e3) for cell, step in zip(data.resolution[::-1], grid.spacing[::-1], strict=True)]
    down, across = _margins(data.geometry, grid, cells)
    if not (down or across):
        return None
    wider = measurement.of_other(
        data, Grid((grid.shape[0] + 2 * down, grid.shape[1] + 2 * across), grid.spacing, grid.center)
    )
    is_outside = pad(torch.zeros(grid.shape, device=wider.samples.device), (across, across, down, down), value=1) > 0
    levels = Levels.of_image(wider.reference)
    is_harmed = _is_harmed(wider.reference.detach().abs(), is_outside, levels.median, (down, across), cells)
    if not is_harmed.any():
        return None

    weight = (_THRESHOLD * levels.median / levels.peak.clamp(min=1e-30)).clamp(min=1e-4)[..., None, None]
    solved = wider.on_host() if wider.reference.numel() <= _HOST_PIXELS else wider
    image = rough_sparse_image(solved, weight.to(solved.samples.device), levels.peak.to(solved.samples.device))
    return Outsiders(
        wider, image.to(is_outside.device) * (is_outside & is_harmed[..., None, None]), is_harmed, levels.peak
    )


def _margins(geometry: Geometry, grid: Grid, cells: list[float]) -> tuple[int, int]:
    """Rows and columns on each side, as far as the data tell them from the grid's own pixels."""
    (ground_range, cross_range), (width, height) = geometry.folding_lengths, grid.extent
    looks = geometry.azimuth.flatten().deg2rad()
    cosines, sines = looks.cos().abs(), looks.sin().abs()
    folds = [(ground_range * cosines, ground_range * sines), (cross_range * sines, cross_range * cosines)]
    room = min(float(torch.maximum(x - width, y - height).nan_to_num(0.0).min()) for x, y in folds)
    room = min(room / 2, _NEAREST * nearest_range(geometry))
    down, across = (
        max(0, int(min(max(_CELLS * cell, (_CHEAP_SIDE - count) / 2), _WIDEST, room / step - _GUARD * cell)))
        for cell, count, step in zip(cells, grid.shape, grid.spacing[::-1], strict=True)
    )
    return down, across


def _is_harmed(
    image: Tensor, is_outside: Tensor, median: Tensor, margins: tuple[int, int], cells: list[float]
) -> Tensor:
    """Per item. A peak's sidelobes fall with its distance along each axis."""
    sidelobes = image
    for axis, margin, cell in zip((-2, -1), margins, cells, strict=True):
        index = torch.arange(image.shape[axis], device=image.device)
        beyond = torch.maximum(margin - index, index - (image.shape[axis] - 1 - margin)).clamp(min=0) / max(cell, 1)
        sidelobes = sidelobes / (math.pi * beyond).clamp(min=1).reshape(-1, *[1] * (-1 - axis))
    median = median.detach()[..., None, None]
    inside = (image * ~is_outside).amax((-2, -1), keepdim=True)
    down, across = (min(math.ceil(2.5 * cell), count) for cell, count in zip(cells, image.shape[-2:], strict=True))
    is_peak = is_outside & local_maxima(image, (down, across)) & (image > _BRIGHT * median)
    return (is_peak & (sidelobes > torch.maximum(_HARMFUL * median, _FAINTEST * inside))).flatten(-2).any(-1)
