"""Data of either kind as a linear model on a grid, so that every method serves both."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsar.data import ComplexImage, Data, PhaseHistory, taper, window_samples
from torchsar.geometry import Grid, typical_step
from torchsar.linalg.batch import per_item, ratio
from torchsar.linalg.circulant import filtered
from torchsar.linalg.complex import cis, wrap
from torchsar.operators import LinearOperator, PointSpread, Spotlight
from torchsar.operators.spotlight import Backend
from torchsar.operators.storage import matching

_WEAKEST_GAIN = 1e-3  # where a window is lower than this, the spectrum holds rounding rather than signal
_CLUTTER_SAMPLES = 2**17
# Below −46 dB the background is the model's own error; above −23 dB it is the scene, not something to remove.
_CLUTTER_LEVELS = (0.005, 0.07)


@dataclass(frozen=True, eq=False)
class Measurement:
    """`samples ≈ operator(image)` for an image on `grid`."""

    data: Data
    grid: Grid
    operator: LinearOperator
    samples: Tensor

    def matched(self, window: str = "none") -> Tensor:
        """The conventional image, in which a scatterer on a pixel keeps its amplitude."""
        raise NotImplementedError

    def carrier(self) -> Tensor:
        """The phase ramp that takes an image from baseband to the middle of the measured band."""
        along_x, along_y = (
            matching(cis(wrap(rate[..., None] * axis)), self.samples)
            for rate, axis in zip(self._band_middle(), (self.grid.x, self.grid.y), strict=True)
        )
        return along_y[..., :, None] * along_x[..., None, :]

    @property
    def frequency_share(self) -> float | Tensor:
        """Per channel, the share of the samples that are present in the pulses that have any."""
        return 1.0

    def _band_middle(self) -> Tensor:
        """(2, ...): the spatial frequency of the image, in rad/m along x and y."""
        raise NotImplementedError

    @cached_property
    def reference(self) -> Tensor:
        """The matched filter with no window."""
        return self.matched()


def background_level(magnitudes: Tensor) -> Tensor:
    """Each image's median over its peak, within bounds, shaped (..., 1, 1)."""
    magnitudes = magnitudes.flatten(-2)
    sampled = magnitudes[..., :: 1 + 2 * (magnitudes.shape[-1] // _CLUTTER_SAMPLES)]
    median = torch.where(sampled > 0, sampled, torch.nan).nanmedian(-1).values  # zeros are padding
    return ratio(median.nan_to_num(0.0), magnitudes.amax(-1)).clamp(*_CLUTTER_LEVELS)[..., None, None]


@dataclass(frozen=True, eq=False)
class PulseMeasurement(Measurement):
    """Phase history under the spotlight model."""

    data: PhaseHistory

    @classmethod
    def of(cls, data: PhaseHistory, grid: Grid, like: Tensor, backend: Backend) -> "PulseMeasurement":
        operator = Spotlight(data.geometry, grid, mask=data.mask, backend=backend)
        return cls(data, grid, operator.to(like.device) if like.is_cuda else operator, data.samples.to(like))

    def window(self, name: str) -> Tensor:
        """The weight of each sample: the named window across the aperture and across the band; zero if missing."""
        geometry, samples = self.data.geometry, window_samples(name)
        across_pulses, across_band = (
            taper(samples, _places(each)) for each in (geometry.azimuth, geometry.frequencies)
        )
        return matching(across_pulses[..., None] * across_band * self.data.present, self.samples)

    def matched(self, window: str = "none") -> Tensor:
        weights = self.window(window)
        image, total = self.operator.adjoint(self.samples * weights), weights.sum((-2, -1))
        return image * per_item(ratio(torch.ones_like(total), total), image)

    @property
    def frequency_share(self) -> Tensor:
        shares = self.data.present.double().mean(-1)
        return matching(shares.sum(-1) / (shares > 0).sum(-1), self.samples)[..., None, None]

    def _band_middle(self) -> Tensor:
        k = self.data.geometry.wavevectors[:2]
        return -(k.amax((-2, -1)) + k.amin((-2, -1))) / 2


def _places(values: Tensor) -> Tensor:
    """Where each value lies in the span of the last axis, from −½ to ½, with half a step to spare at each end."""
    low, high = values.amin(-1, keepdim=True), values.amax(-1, keepdim=True)
    return ratio(values - (low + high) / 2, high - low + typical_step(values))


@dataclass(frozen=True, eq=False)
class ImageMeasurement(Measurement):
    """A formed image under the point spread function model.

    The processor's window `W` shaped the noise as well as the scene. Half of it is undone, leaving the operator `√W`:
    then `AᴴA` is the image's point spread function, and `Aᴴy` is the image itself.
    """

    data: ComplexImage

    @classmethod
    def of(cls, data: ComplexImage, grid: Grid, window: Grid, like: Tensor) -> "ImageMeasurement":
        data = ComplexImage(_cut(data, window).to(like), data.spacing, data.bands, data.metadata)
        along_x, along_y = (band.response(count) for band, count in zip(data.bands, window.shape[::-1], strict=True))
        gains = torch.outer(*(each * (each > _WEAKEST_GAIN) for each in (along_y, along_x))).sqrt()
        samples = _filter(data.samples, ratio(torch.ones_like(gains), gains))
        return cls(data, grid, _point_spread(data, grid, gains), samples)

    def matched(self, window: str = "none") -> Tensor:
        """The image as delivered, interpolated to the grid. A named window replaces the processor's."""
        image, flat = self.data.samples, torch.ones(self.data.grid.shape, dtype=torch.float64, device="cpu")
        if window != "none":
            along_x, along_y = (
                ratio(type(band)(band.width, band.center, window).response(count), old, old > _WEAKEST_GAIN)
                for band, count in zip(self.data.bands, flat.shape[::-1], strict=True)
                for old in [band.response(count)]
            )
            image = _filter(image, torch.outer(along_y, along_x))
        return image if self.grid.shape == flat.shape else _point_spread(self.data, self.grid, flat).adjoint(image)

    def _band_middle(self) -> Tensor:
        cycles = [band.center / step for band, step in zip(self.data.bands, self.data.spacing, strict=True)]
        return 2 * torch.pi * torch.tensor(cycles, dtype=torch.float64, device="cpu")


def _point_spread(data: ComplexImage, grid: Grid, gains: Tensor) -> LinearOperator:
    psf = matching(torch.fft.fftshift(torch.fft.ifft2(gains)), data.samples)
    return PointSpread(psf, grid_shape=grid.shape, band_center=(data.bands[0].center, data.bands[1].center))


def _filter(image: Tensor, gains: Tensor) -> Tensor:
    return filtered(image, matching(gains, image))


def _cut(image: ComplexImage, window: Grid) -> Tensor:
    """The pixels of `window`, with zeros where it reaches beyond the image."""
    margins: list[int] = []
    for axis in (0, 1):
        have, want = image.grid.shape[1 - axis], window.shape[1 - axis]
        first = have // 2 + round(window.center[axis] / image.spacing[axis]) - want // 2
        margins += [-first, first + want - have]
    return pad(image.samples, margins)
