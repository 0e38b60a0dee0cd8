"""The matched filter's images of several channels, in a form that the prior can be run on any mixture of."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsar.core import filters
from torchsar.linalg import matrix_maps, squared_magnitude
from torchsar.linalg.batch import ratio
from torchsar.linalg.circulant import filtered, point_response, tapered_spectrum
from torchsar.operators import PointSpread, Stacked
from torchsar.solvers import speckle
from torchsar.solvers.driver import Solver
from torchsar.solvers.problem import Problem

_FLOOR = 1e-6  # of the typical intensity
_WEAKEST_GAIN = 1e-4  # of the spectrum's peak
_ALONE = 100.0  # times its surroundings
_BATCH_PIXELS = 2**18  # the prior takes more images at once only while they are small


@dataclass(frozen=True)
class ChannelImages:
    """`images` have a typical intensity of 1, and an order that the data decide: neither gains nor order matter."""

    images: Tensor
    order: Tensor
    amplitudes: Tensor
    """What each of `images` was divided by."""
    is_lit: Tensor
    """Whether each has any signal."""
    gains: Tensor
    """The root of the point response's spectrum."""
    correlation: Tensor
    """The point response's power, in the first pixel."""
    cell: tuple[float, float]
    prior: Solver
    floor = _FLOOR

    @classmethod
    def of(cls, problem: Problem, prior: Solver) -> "ChannelImages":
        images = problem.backprojection
        response = point_response(problem.normal, images).mean(0)
        is_periodic = isinstance(problem.operator, Stacked) and isinstance(problem.operator.operator, PointSpread)
        spectrum = torch.fft.fft2(response).real if is_periodic else tapered_spectrum(response)
        is_seen = spectrum > _WEAKEST_GAIN * spectrum.max()
        gains = spectrum.where(is_seen, 1).sqrt() * is_seen

        intensities = squared_magnitude(ratio(images, peaks := images.detach().abs().amax((1, 2), keepdim=True)))
        logs = (intensities + 1e-6 * filters.pixel_mean(intensities) + 1e-20).log()
        typical = filters.pixel_mean(logs)
        order = filters.pixel_mean((logs - typical).detach().square()).flatten().argsort()
        amplitudes = (peaks.where(peaks > 0, 1) * (typical / 2).exp())[order]
        is_lit, cell = peaks[order] > 0, speckle.measure_cell(spectrum)
        return cls(
            images[order] / amplitudes, order, amplitudes, is_lit, gains, squared_magnitude(response), cell, prior
        )

    @property
    def spread(self) -> Tensor:
        """The mean intensity over a scene of unit power."""
        return self.correlation.sum() + _FLOOR

    @property
    def neighbour_correlations(self) -> Tensor:
        """Of the speckle's intensity, along columns and along rows."""
        rows, columns = self.correlation.shape
        return torch.stack([self.correlation[0, 1 % columns], self.correlation[1 % rows, 0]])

    def in_pixels(self, cells: float) -> tuple[float, float]:
        """A length along rows and columns. The half-amplitude width of a response is about 1.4 resolution cells."""
        return cells * max(1.0, self.cell[0] / 1.4), cells * max(1.0, self.cell[1] / 1.4)

    def powers(self, images: Tensor) -> Tensor:
        """The prior's map of each."""
        batches = images.split(max(1, _BATCH_PIXELS // images[0].numel()))
        return torch.cat([self._power(self._operator, each) for each in batches])

    def joint_power(self, images: Tensor) -> Tensor:
        """Its one map of them all, as independent looks."""
        return self._power(Stacked(self._operator, len(images)), images)

    def with_calibrated_points(self, matrices: Tensor) -> Tensor:
        """Each that stands alone is scaled to predict the energy of its main lobe."""
        power, sigmas = matrix_maps.diagonal(matrices).sum(0) + _FLOOR, self.in_pixels(1.0)
        spread = torch.fft.irfft2(torch.fft.rfft2(power) * torch.fft.rfft2(self.correlation), power.shape)
        intensities = torch.stack([squared_magnitude(self.images).sum(0), torch.maximum(spread, power)])
        observed, predicted = filters.gaussian_mean(intensities, sigmas) + _FLOOR
        contrast = power / filters.wide_mean(power.log(), 4).exp()
        return matrices * (observed / predicted).clamp(0.01, 4) ** (2 * (contrast / _ALONE).log()).sigmoid()

    def restored(self, matrices: Tensor) -> Tensor:
        """Those of `images`, as those of the problem's channels."""
        places, amplitudes = self.order.argsort(), self.amplitudes * self.is_lit
        return matrix_maps.hermitian_part(matrices * (amplitudes[:, None] * amplitudes))[places[:, None], places]

    @cached_property
    def _operator(self) -> PointSpread:
        return PointSpread(torch.fft.fftshift(torch.fft.ifft2(self.gains)))

    def _power(self, operator: PointSpread | Stacked, images: Tensor) -> Tensor:
        samples = filtered(images, ratio(torch.ones_like(self.gains), self.gains))
        return self.prior(operator, samples).extras["power"]
