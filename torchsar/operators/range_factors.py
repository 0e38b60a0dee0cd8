"""Exact phases as a Fourier transform of warped pixels, times a remainder of low rank.

Over a sub-aperture, the phase of sample `s` at pixel `r` is close to `κ(s) · w(r)`, where `κ` is the wavevector and `w`
a warped position. The exponential of what is left is nearly a sum of a few products `left(s) · right(r)`. They are
found on some hundred probes, and extended to all samples and pixels through a few of the remainder's rows and columns.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsar.geometry import Grid
from torchsar.geometry.ranges import directions_of, ranges_to
from torchsar.linalg.complex import cis, wrap

_SAMPLE_PROBES, _PIXEL_PROBES = 256, 96
_FITTED_PULSES = 6
_MOST_TERMS = 16
_OVERHEAD = 4000  # what a transform costs beyond its points, in points


class Factors(NamedTuple):
    """Of one sub-aperture: `phases ≈ Σ left[k, s] · exp(j · wavevectors[s] · warped[r]) · right[k, r]`."""

    pulses: Tensor
    wavevectors: Tensor
    warped: Tensor
    left: Tensor
    right: Tensor


@dataclass(frozen=True)
class Scene:
    """One collection over one grid, in float64 on the CPU. A phase is `wavenumber · (reference − range)`."""

    wavenumbers: Tensor
    """(pulses, frequencies)."""
    antenna_positions: Tensor
    reference: Tensor
    grid: Grid
    heights: Tensor

    @cached_property
    def pixels(self) -> Tensor:
        """(pixels, 3)."""
        axes = torch.broadcast_tensors(self.grid.x, self.grid.y[:, None], self.grid.z[:, None, None] + self.heights)
        return torch.stack(axes, -1).flatten(0, -2)

    @cached_property
    def probes(self) -> Tensor:
        """Places throughout the box around the pixels."""
        low, high = self.pixels.aminmax(dim=0)
        return torch.lerp(low, high, _spread(_PIXEL_PROBES, 3))

    def paths(self, pulses: Tensor, places: Tensor) -> Tensor:
        """(pulses, places): how much nearer than the reference each place is."""
        return self.reference[pulses, None] - ranges_to(self.antenna_positions[pulses], places)

    def sub_apertures(self, tolerance: float) -> Iterator["SubAperture"]:
        """Halves of halves, for as long as that makes the transforms cheaper."""

        def divide(whole: SubAperture) -> Iterator[SubAperture]:
            if whole.terms > 2 and len(whole.pulses) > 1:
                halves = [SubAperture(self, each, tolerance) for each in self._halves(whole)]
                if whole.terms > _MOST_TERMS or sum(each.cost for each in halves) < whole.cost:
                    yield from (part for each in halves for part in divide(each))
                    return
            yield whole

        looks = directions_of(self.antenna_positions, self.probes.mean(0))
        turned = torch.complex(looks[:, 0], looks[:, 1])
        return divide(SubAperture(self, (turned * turned.sum().conj()).angle().argsort(), tolerance))

    def _halves(self, whole: "SubAperture") -> tuple[Tensor, ...]:
        """In azimuth; or for a volume, whose aperture is a surface, along its longest direction."""
        if not self.grid.is_volume:
            return whole.pulses.chunk(2)
        spread = whole.looks - whole.looks.mean(0)
        return whole.pulses[(spread @ torch.linalg.eigh(spread.T @ spread).eigenvectors[:, -1]).argsort()].chunk(2)

    def slopes(self, tolerance: float) -> tuple[Tensor, Tensor]:
        """The unit vector from each pixel to the antenna, as `Σ first[k, pulse, :] · second[k, pixel]`."""
        at_probes = torch.stack([directions_of(self.antenna_positions, each).flatten() for each in self.probes], 1)
        rows, columns = _pivots(at_probes, tolerance)
        at_pixels = torch.stack(
            [directions_of(self.antenna_positions[row // 3], self.pixels)[:, row % 3] for row in rows]
        )
        return at_probes[:, columns].T.unflatten(1, (-1, 3)), torch.linalg.solve(at_probes[rows][:, columns], at_pixels)


class SubAperture:
    """Some pulses, and the number of `terms` that they need."""

    def __init__(self, scene: Scene, pulses: Tensor, tolerance: float) -> None:
        self.scene, self.pulses, self.tolerance = scene, pulses, tolerance
        wavenumbers = scene.wavenumbers[pulses]
        self.looks = directions_of(scene.antenna_positions[pulses], scene.probes.mean(0))
        self.fitted = (_chebyshev(_FITTED_PULSES) * (len(pulses) - 1)).round().long().unique()
        if scene.grid.is_volume:
            self.fitted = _far_apart(self.looks, _FITTED_PULSES**2)
        self.looks_in_grid = self.looks[:, : len(scene.grid.shape)]
        band = torch.stack(wavenumbers[self.fitted].aminmax(dim=1), 1)
        design = (band[..., None] * self.looks_in_grid[self.fitted, None]).flatten(0, 1)
        self.middle = design.mean(0)
        bases, spans, turn = torch.linalg.svd(design - self.middle, full_matrices=False)
        # Along the band's own axes, which keeps the transform small. A band with no width needs no warp.
        inverse = torch.where(spans > 1e-9 * wavenumbers.max(), 1 / spans, 0)
        self.axes = turn
        self.to_warped = inverse[:, None] * (bases.T.unflatten(1, band.shape) * band).sum(-1)

        shares = _spread(_SAMPLE_PROBES, 2)
        self.probed = (shares[:, 0] * (len(pulses) - 1)).round().long()
        self.probed_wavenumbers = torch.lerp(*wavenumbers[self.probed].aminmax(dim=1), shares[:, 1])
        if scene.grid.is_volume:  # pulses in any order may miss the aperture's corners
            self.probed = torch.cat([self.probed, self.fitted.repeat_interleave(2)])
            self.probed_wavenumbers = torch.cat([self.probed_wavenumbers, band.flatten()])
        self.origin = self._warp(scene.probes).mean(1, keepdim=True)
        self.remainder = cis(self._phases(self.probed, self.probed_wavenumbers[:, None], scene.probes)[:, 0])
        energies = torch.linalg.svdvals(self.remainder).square()
        self.terms = max(1, int((energies.flip(0).cumsum(0) > tolerance**2 * energies.sum()).sum()))

    @property
    def cost(self) -> int:
        return self.terms * (math.prod(self.scene.grid.shape) + self.scene.wavenumbers[self.pulses].numel() + _OVERHEAD)

    def factors(self, dtype: torch.dtype) -> Factors:
        """For all its samples and all pixels."""
        scene, every = self.scene, torch.arange(len(self.pulses), device="cpu")
        rows, columns = _pivots(self.remainder, self.tolerance / 4, least=self.terms)
        left, sizes, right = torch.linalg.svd(self.remainder, full_matrices=False)
        to_left = torch.linalg.lstsq(
            self.remainder[:, columns], (left * sizes)[:, : self.terms], driver="gels"
        ).solution
        to_right = torch.linalg.lstsq(self.remainder[rows].T, right[: self.terms].T, driver="gels").solution.T

        def narrowed(phases: Tensor) -> Tensor:
            return cis(wrap(phases).to(dtype.to_real()))

        warped, wavenumbers = self._warp(scene.pixels) - self.origin, scene.wavenumbers[self.pulses]
        at_samples = narrowed(self._phases(every, wavenumbers, scene.probes[columns])).flatten(0, 1)
        at_pixels = narrowed(self._phases(self.probed[rows], self.probed_wavenumbers[rows, None], scene.pixels, warped))
        return Factors(
            pulses=self.pulses,
            wavevectors=self._wavevectors(every, wavenumbers).flatten(0, 1).T,
            warped=warped,
            left=to_left.T.to(dtype) @ at_samples.T,
            right=to_right.to(dtype) @ at_pixels[:, 0],
        )

    def _warp(self, places: Tensor) -> Tensor:
        """(axes, places): where plane waves would have to come from, to fit best."""
        return self.to_warped @ self.scene.paths(self.pulses[self.fitted], places)

    def _wavevectors(self, pulses: Tensor, wavenumbers: Tensor) -> Tensor:
        return wavenumbers[..., None] * (self.looks_in_grid[pulses, None] @ self.axes.T) - self.axes @ self.middle

    def _phases(self, pulses: Tensor, wavenumbers: Tensor, places: Tensor, warped: Tensor | None = None) -> Tensor:
        """(pulses, frequencies, places): what the warp leaves of the phase."""
        warped = self._warp(places) - self.origin if warped is None else warped
        exact = wavenumbers[..., None] * self.scene.paths(self.pulses[pulses], places)[:, None]
        return exact - self._wavevectors(pulses, wavenumbers) @ warped


def _chebyshev(count: int) -> Tensor:
    return (1 - torch.linspace(0, math.pi, count, dtype=torch.float64, device="cpu").cos()) / 2


def _far_apart(points: Tensor, count: int) -> Tensor:
    """The indices of up to `count` points, each of which is the farthest from those before it."""
    distances, chosen = (points - points.mean(0)).norm(dim=1), []
    for _ in range(min(count, len(points))):
        chosen.append(distances.argmax())
        from_last = (points - points[chosen[-1]]).norm(dim=1)
        distances = from_last if len(chosen) == 1 else distances.minimum(from_last)
    return torch.stack(chosen).unique()


def _spread(count: int, dimensions: int) -> Tensor:
    """Points in the unit box: its corners, and others that crowd towards its faces and share no coordinate."""
    corners = np.indices((2,) * dimensions).reshape(dimensions, -1).T
    even = np.arange(1, count - len(corners) + 1)[:, None] * np.sqrt([2.0, 3.0, 7.0][:dimensions]) % 1
    return torch.from_numpy(np.r_[corners, (1 - np.cos(np.pi * even)) / 2])


def _pivots(matrix: Tensor, tolerance: float, least: int = 1) -> tuple[list[int], list[int]]:
    """Rows and columns that span a matrix of entries near 1, by elimination with full pivoting."""
    rows: list[int] = []
    columns: list[int] = []
    while len(rows) < min(matrix.shape):
        sizes = matrix.abs()
        if len(rows) >= least and sizes.square().mean().sqrt() <= tolerance:
            break
        row, column = divmod(int(sizes.argmax()), matrix.shape[1])
        matrix = matrix - torch.outer(matrix[:, column], matrix[row] / matrix[row, column])
        rows.append(row)
        columns.append(column)
    return rows, columns
