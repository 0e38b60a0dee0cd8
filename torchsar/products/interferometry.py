"""What two or more channels tell together: relative phase, coherence and height."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchsar.core.filters import local_maxima
from torchsar.geometry import Geometry, Grid
from torchsar.linalg import squared_magnitude
from torchsar.linalg.batch import ratio
from torchsar.linalg.complex import cis

_COHERENCE_WINDOW = 5
_SAME_ELEVATION = 1e-4  # degrees
_WEAKEST_POINT = 0.1  # of the brightest one's amplitude
_MOST_POINTS = 2000
_CLUSTER_CELLS = 1.5


def relative_phase(images: Tensor) -> Tensor:
    """The phase of each later channel less that of the first, in radians; NaN where either is blank."""
    products = images[1:].sgn() * images[:1].sgn().conj()
    return torch.where(products == 0, torch.nan, products.angle())


def coherence(images: Tensor) -> Tensor:
    """The magnitude of each later channel's correlation with the first, over 5×5 pixels."""
    images = images * ratio(images.real.new_ones(()), images.abs().max())

    def mean(values: Tensor) -> Tensor:
        return avg_pool2d(values, _COHERENCE_WINDOW, stride=1, padding=_COHERENCE_WINDOW // 2)

    product, powers = images[1:] * images[:1].conj(), mean(squared_magnitude(images))
    return ratio(torch.hypot(mean(product.real), mean(product.imag)), (powers[1:] * powers[:1]).sqrt()).clamp(max=1)


class Baseline:
    """The first channel and the one nearest to it in elevation, whose phase difference grows with height.

    A point at height z appears on the ground `z · tan(elevation)` nearer the radar. Along that line of layover, the
    phase changes by the difference of the two channels' central wavevectors.
    """

    def __init__(self, geometry: Geometry, other: int) -> None:
        self.pair, self.resolution = [0, other], geometry.resolution
        azimuth = geometry.azimuth[self.pair].deg2rad()
        elevation = geometry.elevation[self.pair].deg2rad().mean(-1)
        look = (azimuth.amax(-1) + azimuth.amin(-1)) / 2
        directions = torch.stack([look.cos() * elevation.cos(), look.sin() * elevation.cos(), elevation.sin()], -1)
        self.wavevectors = geometry.wavevectors.norm(dim=0)[self.pair].mean((-2, -1))[:, None] * directions
        mean = directions.mean(0)
        self.layover = torch.cat([-mean[:2] * mean[2] / mean[:2].square().sum(), mean.new_ones(1)])
        self.radians_per_metre = float((self.wavevectors[1] - self.wavevectors[0]) @ self.layover)

    @classmethod
    def of(cls, geometry: Geometry) -> "Baseline | None":
        """None if all channels have one elevation."""
        if geometry.positions.ndim < 3:
            return None
        gaps = (geometry.elevation.mean(-1) - geometry.elevation[0].mean()).abs()
        gaps[gaps < _SAME_ELEVATION] = math.inf
        return cls(geometry, int(gaps.argmin())) if gaps.isfinite().any() else None

    @property
    def ambiguity(self) -> float:
        """Heights that differ by this many metres have the same phase."""
        return 2 * math.pi / abs(self.radians_per_metre)

    def reach(self, grid: Grid) -> tuple[int, int]:
        """How many rows and columns to each side of a peak belong to its scatterer."""
        columns, rows = (
            round(_CLUSTER_CELLS * min(cell, 1e3) / step)
            for cell, step in zip(self.resolution, grid.spacing, strict=True)
        )
        return min(max(rows, 1), grid.shape[0]), min(max(columns, 1), grid.shape[1])

    def points(self, images: Tensor, grid: Grid) -> Tensor:
        """(count, 5): x, y, z, amplitude and relative phase of the strong scatterers, brightest first."""
        power = squared_magnitude(images.detach()[self.pair]).mean(0).cpu()
        is_peak = local_maxima(power, self.reach(grid)) & (power > _WEAKEST_POINT**2 * power.max())
        peaks = is_peak.nonzero()[power[is_peak].argsort(descending=True)[:_MOST_POINTS]].tolist()
        return torch.stack([self.locate(images, grid, peak) for peak in peaks]) if peaks else grid.x.new_zeros(0, 5)

    def locate(self, images: Tensor, grid: Grid, peak: list[int]) -> Tensor:
        """One scatterer, from all the pixels that it spreads over: half a pixel's error would cost centimetres."""
        rows, columns = (
            slice(max(0, at - reach), at + reach + 1) for at, reach in zip(peak, self.reach(grid), strict=True)
        )
        places = torch.stack(torch.meshgrid(grid.x[columns], grid.y[rows], indexing="xy"), -1).flatten(0, 1)
        patch = images.detach()[:, rows, columns][self.pair].flatten(1).to("cpu", torch.complex128)
        baseband = patch * cis(self.wavevectors[:, :2] @ places.T)
        totals = baseband.sum(1)
        weights = (baseband * totals.conj()[:, None]).real.sum(0)
        place = ratio(weights @ places, weights.sum())
        values = totals * cis(-self.wavevectors[:, :2] @ place)
        phase = (values[1] * values[0].conj()).angle()
        point = torch.cat([place, place.new_zeros(1)]) + phase / self.radians_per_metre * self.layover
        return torch.cat([point, torch.stack([values.abs().mean(), phase])])


def strongest_points(points: Tensor) -> Tensor:
    """Of the rows that `Baseline.points` gave for several tiles, those that are strong in the whole scene."""
    points = points[points[:, 3].argsort(descending=True)[:_MOST_POINTS]]
    return points[points[:, 3] > _WEAKEST_POINT * points[:1, 3]]
