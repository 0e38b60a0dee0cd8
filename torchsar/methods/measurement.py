"""Data of either kind as a linear model on a grid, so that every method serves both."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsar.data import Band, ComplexImage, Data, PhaseHistory, taper, window_samples
from torchsar.errors import InputError
from torchsar.geometry import Grid, centered_range, typical_step
from torchsar.linalg.batch import largest, per_item, ratio, reciprocal
from torchsar.linalg.circulant import filtered
from torchsar.linalg.complex import cis, squared_magnitude, wrap
from torchsar.operators import LinearOperator, PointSpread, Spotlight
from torchsar.operators.spotlight import Backend
from torchsar.operators.storage import matching
from torchsar.solvers import Solution

_WEAKEST_GAIN = 1e-3  # where a window is lower than this, the spectrum holds rounding rather than signal
_SOFT_EDGE = 0.06  # cycles per pixel
_MEDIAN_SAMPLES = 2**17
# Below −46 dB the background is the model's own error; above −23 dB it is the scene, not something to remove.
_CLUTTER_LEVELS = (0.005, 0.07)


class Levels(NamedTuple):
    """The largest and the median magnitude of each channel's conventional image."""

    peak: Tensor
    median: Tensor

    @staticmethod
    def stride(pixels: int) -> int:
        """The median is taken over every so many pixels: an odd number, which will not follow one column."""
        return 1 + 2 * (pixels // _MEDIAN_SAMPLES)

    @classmethod
    def of(cls, peak: Tensor, sampled: Tensor) -> "Levels":
        """From the sampled magnitudes, among which zeros are padding."""
        return cls(peak, torch.where(sampled > 0, sampled, torch.nan).nanmedian(-1).values.nan_to_num(0.0))

    @classmethod
    def of_image(cls, image: Tensor) -> "Levels":
        magnitudes = image.abs().flatten(-2)
        return cls.of(magnitudes.amax(-1), magnitudes[..., :: cls.stride(magnitudes.shape[-1])])

    @property
    def clutter(self) -> Tensor:
        """The median over the peak, within bounds, shaped (..., 1, 1)."""
        return ratio(self.median, self.peak).clamp(*_CLUTTER_LEVELS)[..., None, None]


@dataclass(frozen=True, eq=False)
class Measurement:
    """`samples ≈ operator(image)` for an image on `grid`. `fixed_levels` normalize it in place of its own."""

    data: Data
    grid: Grid
    operator: LinearOperator
    samples: Tensor
    fixed_levels: Levels | None
    start: Tensor | None = field(default=None, kw_only=True)
    """An image for the solver to start from."""
    seed: int = field(default=0, kw_only=True)
    """For what a search of the weight hides."""

    def matched(self, window: str = "none") -> Tensor:
        """The conventional image, in which a scatterer on a pixel keeps its amplitude."""
        raise NotImplementedError

    @cached_property
    def reference(self) -> Tensor:
        """The matched filter with no window."""
        return self.matched()

    @cached_property
    def levels(self) -> Levels:
        """What weights are relative to."""
        return self.fixed_levels or Levels.of_image(self.reference)

    @property
    def frequency_share(self) -> float | Tensor:
        """Per channel, the share of the samples that are present in the pulses that have any."""
        return 1.0

    @property
    def count(self) -> Tensor:
        """Per channel, the number of samples that hold a measurement."""
        raise NotImplementedError

    def hide(self, share: float, random: np.random.Generator) -> tuple["Measurement", "Measurement"]:
        """What is left, and what is hidden: a random `share` of the pulses, or of a formed image's spectrum."""
        raise NotImplementedError

    def through(self, operator: LinearOperator, start: Tensor | None) -> "Measurement":
        """The same data under another operator, with the levels and the conventional image that they have now."""
        changed = replace(self, operator=operator, start=start)
        vars(changed).update(reference=self.reference, levels=self.levels)
        return changed

    def error(self, image: Tensor) -> Tensor:
        """Per channel, `‖A·image − y‖² / ‖y‖²`."""
        size = per_item(largest(self.samples, self.samples.ndim - 2), self.samples)
        unit = reciprocal(size)
        energies = (
            squared_magnitude(each * unit).sum((-2, -1)) for each in (self.operator(image) - self.samples, self.samples)
        )
        return ratio(*energies)

    @staticmethod
    def placeholder() -> "Measurement":
        """A small one, for making a solver before there are data."""
        image = ComplexImage(torch.ones(16, 16, dtype=torch.complex64, device="cpu"), 1.0, Band())
        return ImageMeasurement.of(image, image.grid, image.samples)

    def carrier(self) -> Tensor:
        """The phase ramp that takes an image from baseband to the middle of the measured band."""
        rates = self._band_middle()
        return _phases(rates[0][..., None] * self.grid.x, rates[1][..., None] * self.grid.y, self.samples)

    def restore(self, solution: Solution) -> Solution:
        """A solution of this model, as an image of the data."""
        return solution

    def to_model(self, image: Tensor) -> Tensor:
        """The inverse of `restore`."""
        return image

    def _band_middle(self) -> Tensor:
        """(2, ...): the spatial frequency of the image, in rad/m along x and y."""
        raise NotImplementedError


def _phases(along_x: Tensor, along_y: Tensor, like: Tensor) -> Tensor:
    return matching(cis(wrap(along_y)), like)[..., :, None] * matching(cis(wrap(along_x)), like)[..., None, :]


def _choose(present: Tensor, share: float, random: np.random.Generator) -> Tensor:
    """A random share of the true entries, but at least one, and never all."""
    places = present.flatten().nonzero()[:, 0]
    if len(places) < 2:
        raise InputError("too few measurements to hide any of them")
    count = min(max(round(share * len(places)), 1), len(places) - 1)
    chosen = torch.zeros_like(present).flatten()
    chosen[places[torch.from_numpy(random.permutation(len(places))[:count])]] = True
    return chosen.reshape(present.shape)


@dataclass(frozen=True, eq=False)
class PulseMeasurement(Measurement):
    """Phase history under the spotlight model."""

    data: PhaseHistory
    backend: Backend

    @classmethod
    def of(cls, data: PhaseHistory, grid: Grid, like: Tensor, backend: Backend) -> "PulseMeasurement":
        operator = Spotlight(data.geometry, grid, mask=data.mask, backend=backend)
        return cls(
            data, grid, operator.to(like.device) if like.is_cuda else operator, data.samples.to(like), None, backend
        )

    def window(self, name: str) -> Tensor:
        """The weight of each sample: the named window across the aperture and across the band; zero if missing."""
        geometry, samples = self.data.geometry, window_samples(name)
        across_pulses, across_band = (
            taper(samples, _places(each)) for each in (geometry.azimuth, geometry.frequencies)
        )
        return matching(across_pulses[..., None] * across_band * self.data.present, self.samples)

    def matched(self, window: str = "none") -> Tensor:
        weights = None if window == "none" else self.window(window)
        image = self.operator.adjoint(self.samples if weights is None else self.samples * weights)
        total = self.count if weights is None else weights.sum((-2, -1))
        return image * per_item(reciprocal(total), image)

    @property
    def frequency_share(self) -> Tensor:
        shares = self.data.present.double().mean(-1)
        return matching(shares.sum(-1) / (shares > 0).sum(-1), self.samples)[..., None, None]

    @property
    def count(self) -> Tensor:
        return matching(self.data.present.sum((-2, -1)), self.samples)

    def hide(self, share: float, random: np.random.Generator) -> tuple[Measurement, Measurement]:
        data, pulses = self.data, self.samples.shape[-2]
        hidden = _choose(data.present.any(-1).reshape(-1, pulses).all(0), share, random)
        left, part = data.select(~hidden), data.select(hidden)
        return self.of(left, self.grid, self.samples, self.backend), self.of(
            part, self.grid, self.samples, self.backend
        )

    def _band_middle(self) -> Tensor:
        k = self.data.geometry.wavevectors[:2]
        return -(k.amax((-2, -1)) + k.amin((-2, -1))) / 2


def _places(values: Tensor) -> Tensor:
    """Where each value lies in the span of the last axis, from −½ to ½, with half a step to spare at each end."""
    low, high = values.amin(-1, keepdim=True), values.amax(-1, keepdim=True)
    return ratio(values - (low + high) / 2, high - low + typical_step(values))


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
        pixels = data.samples.to(like)
        if any(band.drift for band in data.bands):
            pixels = pixels * _chirp(data, data.grid, like).conj()
        data = ComplexImage(pixels, data.spacing, data.bands, data.metadata)
        axes = list(zip(data.bands[::-1], pixels.shape[-2:], strict=True))
        responses = [band.response(count) for band, count in axes]
        response = torch.outer(*(each * (each > _WEAKEST_GAIN) for each in responses))
        weights = response * torch.outer(*(_soft_edges(band, count) for band, count in axes))
        return cls._through(data, grid, response, (weights / weights.mean()).sqrt(), levels or Levels.of_image(pixels))

    @classmethod
    def _through(
        cls, data: ComplexImage, grid: Grid, response: Tensor, gains: Tensor, levels: Levels
    ) -> "ImageMeasurement":
        samples = _filter(data.samples, ratio(gains, response))
        return cls(data, grid, _point_spread(data, grid, gains), samples, levels, response, gains)

    def matched(self, window: str = "none") -> Tensor:
        """The image as delivered, interpolated to the grid. A named window replaces the processor's."""
        image, flat = self.data.samples, torch.ones_like(self.gains)
        if window != "none":
            along_x, along_y = (
                _rewindowing(band, window, n) for band, n in zip(self.data.bands, flat.shape[::-1], strict=True)
            )
            image = _filter(image, torch.outer(along_y, along_x))
        return image if self.grid.shape == flat.shape else _point_spread(self.data, self.grid, flat).adjoint(image)

    @property
    def count(self) -> Tensor:
        return matching((self.gains > 0).sum(), self.samples).expand(self.samples.shape[:-2])

    def hide(self, share: float, random: np.random.Generator) -> tuple[Measurement, Measurement]:
        hidden = _choose(self.gains > 0, share, random)
        left, part = (
            self._through(self.data, self.grid, self.response, self.gains * each, self.levels)
            for each in (~hidden, hidden)
        )
        # The delivered image holds the hidden part too, and a method that looked at it would cheat.
        seen = ComplexImage(_filter(self.data.samples, ~hidden / (1 - share)), self.data.spacing, self.data.bands)
        return replace(left, data=seen), part

    def restore(self, solution: Solution) -> Solution:
        if not any(band.drift for band in self.data.bands):
            return solution
        chirp = _chirp(self.data, self.grid, self.samples)
        parts = {name: part * chirp for name, part in solution.extras.items() if name.startswith("part_")}
        return replace(solution, image=solution.image * chirp, extras=solution.extras | parts)

    def to_model(self, image: Tensor) -> Tensor:
        return image * _chirp(self.data, self.grid, self.samples).conj()

    def _band_middle(self) -> Tensor:
        cycles = [band.center / step for band, step in zip(self.data.bands, self.data.spacing, strict=True)]
        return 2 * torch.pi * torch.tensor(cycles, dtype=torch.float64, device="cpu")


def _chirp(data: ComplexImage, grid: Grid, like: Tensor) -> Tensor:
    along_x, along_y = (
        math.pi
        * data.bands[axis].drift
        * (centered_range(grid.shape[1 - axis]) * grid.spacing[axis] / data.spacing[axis]) ** 2
        for axis in (0, 1)
    )
    return _phases(along_x, along_y, like)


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
    psf = matching(torch.fft.fftshift(torch.fft.ifft2(gains)), data.samples)
    return PointSpread(psf, grid_shape=grid.shape, band_center=(data.bands[0].center, data.bands[1].center))


def _filter(image: Tensor, gains: Tensor) -> Tensor:
    return filtered(image, matching(gains, image))
