"""A formed image as a measurement."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.tensors import cast_like, centered_range
from torchsar.data import ComplexImage
from torchsar.data.bands import Band, carrier_phases, center_curl
from torchsar.data.header import why_no_phase
from torchsar.geometry import Grid
from torchsar.linalg.batch import ratio
from torchsar.linalg.circulant import filtered
from torchsar.linalg.complex import cis, wrap
from torchsar.measurements.base import Generators, Measurement, choose_hidden, separable_phases
from torchsar.measurements.filling import filled, mirrored, on_grid
from torchsar.measurements.levels import Levels
from torchsar.operators import LinearOperator, PointSpread

_WEAKEST_GAIN = 1e-3  # where a window is lower than this, the spectrum holds rounding rather than signal
_SOFT_EDGE = 0.06  # cycles per pixel
_TOLERATED_SHIFT = 0.014  # of a band's centre


@dataclass(frozen=True, eq=False)
class ImageMeasurement(Measurement):
    """A formed image under the point spread function model. `response` is its spectrum, and `gains` the operator's.

    The processor's window `W` shaped the noise as well as the scene. Half of it is undone, leaving the operator `√W`:
    then `AᴴA` is the image's point spread function, and `Aᴴy` is the image itself, but for softened band edges. Any
    drift of the band's centre is taken out of `data`, and `restore` puts it back.
    """

    data: ComplexImage
    response: Tensor
    gains: Tensor

    @classmethod
    def of(cls, data: ComplexImage, grid: Grid, like: Tensor, levels: Levels | None = None) -> "ImageMeasurement":
        pixels = without_drift(data, data.samples.to(like))
        axes = list(zip(data.bands[::-1], pixels.shape[-2:], strict=True))
        responses = [band.response(count) for band, count in axes]
        response = torch.outer(*(each * (each > _WEAKEST_GAIN) for each in responses))
        weights = response * torch.outer(*(_soft_edges(band, count) for band, count in axes))
        levels, missing = levels or Levels.of_image(pixels), None
        if data.mask is not None:
            present = data.mask.to(pixels.device).expand(pixels.shape)
            pixels = (
                mirrored(pixels, present)
                if data.header.detection
                else filled(pixels, present, cast_like(response, pixels))
            )
            missing = ~on_grid(present, grid.shape)
        data = replace(data, samples=pixels, mask=None)
        return replace(
            cls._with_gains(data, grid, response, (weights / weights.mean()).sqrt(), levels), missing=missing
        )

    @classmethod
    def _with_gains(
        cls, data: ComplexImage, grid: Grid, response: Tensor, gains: Tensor, levels: Levels
    ) -> "ImageMeasurement":
        samples = _filter(data.samples, ratio(gains, response))
        return cls(data, grid, _point_spread(data, grid, gains), samples, levels, response, gains)

    @classmethod
    def placeholder(cls) -> "ImageMeasurement":
        """A small one, for making a solver before there are data."""
        image = ComplexImage(torch.ones(16, 16, dtype=torch.complex64, device="cpu"), 1.0, Band())
        return cls.of(image, image.grid, image.samples)

    @cached_property
    def reference(self) -> Tensor:
        return self.matched() if self.missing is None else torch.where(self.missing, 0, self.matched())

    def matched(self, window: str = "none") -> Tensor:
        """The image as delivered, interpolated to the grid. A named window replaces the processor's."""
        image, flat = self.data.samples, torch.ones_like(self.response)
        if window != "none":
            along_x, along_y = (
                _rewindowing(band, window, n) for band, n in zip(self.data.bands, flat.shape[::-1], strict=True)
            )
            image = _filter(image, torch.outer(along_y, along_x))
        return image if self.grid.shape == flat.shape else _point_spread(self.data, self.grid, flat).adjoint(image)

    @property
    def count(self) -> Tensor:
        return cast_like((self.gains > 0).sum((-2, -1)), self.samples).expand(self.samples.shape[:-2])

    @property
    def intensity_factor(self) -> Tensor:
        refinement = math.prod(self.grid.shape) / self.response.numel()
        return cast_like(refinement * self.response.square().mean(), self.samples).expand(self.samples.shape[:-2])

    def hide(self, share: float, random: Generators) -> tuple[Measurement, Measurement]:
        if reason := why_no_phase(self.data.header):
            raise InputError(f"no part of the spectrum can be hidden and predicted: {reason}")
        hidden = choose_hidden(self.gains > 0, share, random)
        left, part = (
            self._with_gains(self.data, self.grid, self.response, self.gains * each, self.levels)
            for each in (~hidden, hidden)
        )
        # The delivered image holds the hidden part too, and a method that looked at it would cheat.
        seen = ComplexImage(_filter(self.data.samples, ~hidden / (1 - share)), self.data.spacing, self.data.bands)
        return replace(left, data=seen), part

    def restore(self, image: Tensor) -> Tensor:
        moves = any(band.moves for band in self.data.bands)
        return image * drift_of(self.data, self.grid, self.samples) if moves else image

    def to_model(self, image: Tensor) -> Tensor:
        return image * drift_of(self.data, self.grid, self.samples).conj()

    def _band_middle(self) -> Tensor:
        cycles = [band.center / step for band, step in zip(self.data.bands, self.data.spacing, strict=True)]
        return 2 * torch.pi * torch.tensor(cycles, dtype=torch.float64, device="cpu")


def without_drift(data: ComplexImage, pixels: Tensor) -> Tensor:
    """The image's `pixels`, with the centre of the band held where it is in the middle."""
    return pixels * drift_of(data, data.grid, pixels).conj() if any(band.moves for band in data.bands) else pixels


def drift_of(data: ComplexImage, grid: Grid, like: Tensor) -> Tensor:
    """The phases, on `grid`, with which the centre of the band moves."""
    x, y = (centered_range(grid.shape[1 - axis]) * grid.spacing[axis] / data.spacing[axis] for axis in (0, 1))
    if not any(band.bend or band.bursts for band in data.bands):
        return separable_phases(math.pi * data.bands[0].drift * x**2, math.pi * data.bands[1].drift * y**2, like)
    phases = torch.from_numpy(carrier_phases(data.bands, x.numpy(), y.numpy(), data.grid.shape[0]))
    return cis(cast_like(wrap(phases), like))


def steady_side(bands: Sequence[Band], shape: Sequence[int]) -> float:
    """The side of the largest square in which one phase holds both bands as still as the soft edges need."""
    curl = center_curl(bands, shape)
    return 4 * _TOLERATED_SHIFT / curl if curl else math.inf


def point_gain(bands: Sequence[Band], shape: Sequence[int]) -> float:
    """What the soft edges leave of a point's peak. It varies a little with `shape`, as FFT bins fall on the edges."""
    axes = zip(bands[::-1], shape[-2:], strict=True)
    return math.prod(float((band.response(count) * _soft_edges(band, count)).mean()) for band, count in axes)


def _soft_edges(band: Band, count: int) -> Tensor:
    """Less weight near the band's edges. Sharp ones would tie each pixel to the whole image, and so to its tiling."""
    inside = (band.width / 2 - band.offsets(count).abs()) / min(_SOFT_EDGE, band.width / 4)
    return (math.pi / 2 * inside.clamp(0, 1)).sin().square() if band.width < 1 else torch.ones_like(inside)


def _rewindowing(band: Band, window: str, count: int) -> Tensor:
    old = band.response(count)
    return ratio(replace(band, window=window).response(count), old, old > _WEAKEST_GAIN)


def _point_spread(data: ComplexImage, grid: Grid, gains: Tensor) -> LinearOperator:
    psf = cast_like(torch.fft.fftshift(torch.fft.ifft2(gains), (-2, -1)), data.samples)
    return PointSpread(psf, grid_shape=grid.shape, band_center=(data.bands[0].center, data.bands[1].center))


def _filter(image: Tensor, gains: Tensor) -> Tensor:
    return filtered(image, cast_like(gains, image))
