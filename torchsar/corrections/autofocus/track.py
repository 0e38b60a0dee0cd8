"""A smooth offset of the antenna in three dimensions, for errors that a phase per pulse cannot mend."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_max_pool2d, pad

from torchsar.core.tensors import cast_like
from torchsar.corrections.autofocus.phase_errors import (
    Blurred,
    entropy,
    free_error,
    polynomials,
    pulses_as_blurred,
    total_power,
)
from torchsar.data import PhaseHistory
from torchsar.geometry import Geometry, Grid
from torchsar.geometry.collection import azimuths
from torchsar.geometry.ranges import RADIANS_PER_METRE_HERTZ, directions_of, paths_to, ranges_to
from torchsar.linalg.batch import largest, reciprocal
from torchsar.linalg.complex import cis, phase_shifted, wrap
from torchsar.operators import ExactRange
from torchsar.operators.pulsed import Backend

_DEGREE = 24
_TOLERANCE = 0.01
_REGIONS = 6  # a side; each gives its brightest point
_ROUNDS, _NARROWING, _WIDEST, _NARROWEST = 8, 0.78, 1 / 6, 10  # the last two in apertures and in cells, to each side
_TRIAL_ROUNDS = 3
_RIDGE = 3e-5  # an offset across the line of sight must show in at least this share of its phase's square
_GRADIENT_STEPS = 5


def with_offsets(data: PhaseHistory, offsets: Tensor) -> PhaseHistory:
    """The same echoes, from antennas that were `offsets` (pulses, 3) away from where the data say."""
    geometry, origin = data.geometry, offsets.new_zeros(1, 3)
    antenna_positions = geometry.antenna_positions + offsets.repeat(1, geometry.antenna_positions.shape[-1] // 3)
    farther = ranges_to(antenna_positions, origin) - ranges_to(geometry.antenna_positions, origin)
    samples = phase_shifted(data.samples, RADIANS_PER_METRE_HERTZ * geometry.frequencies * farther)
    return replace(
        data, samples=samples, geometry=Geometry.of_antenna_positions(geometry.frequencies, antenna_positions)
    )


@dataclass(frozen=True)
class TrackSearch:
    """Offsets are polynomials across the aperture, with no constant and no ramp, which would only move the image."""

    data: PhaseHistory
    grid: Grid
    backend: Backend

    @property
    def parameters(self) -> int:
        return 3 * self.basis.shape[1]

    def offsets(self) -> Tensor:
        """(pulses, 3) in metres. The phases of bright points give a start, and the entropy's gradient the rest."""
        starts = (self._along_the_look(first) for first in (0 * self.basis[:, 0], self._from_pulse_to_pulse()))
        tried = [self._fitted_to_points(each, range(_TRIAL_ROUNDS))[0] for each in starts]
        best = min(tried, key=self._blur)
        fitted, curvature = self._fitted_to_points(best, range(_TRIAL_ROUNDS, _ROUNDS))
        return self._offsets(self._descended(fitted, curvature))

    def blurred(self, offsets: Tensor) -> Blurred:
        data, grid = self.data, self.grid
        operator = ExactRange(data.geometry, grid, offsets, mask=data.mask, tolerance=_TOLERANCE, backend=self.backend)
        return pulses_as_blurred(data, operator, grid)

    @cached_property
    def basis(self) -> Tensor:
        """(pulses, polynomials), each of unit RMS."""
        blurred = self.blurred(torch.zeros(self.data.samples.shape[-2], 3, device="cpu"))
        degree = max(2, min(_DEGREE, int(1.5 * math.sqrt(len(blurred.order)))))
        return torch.linalg.qr(polynomials(blurred.places, degree)).Q[:, 2:] * math.sqrt(len(blurred.places))

    def _offsets(self, coefficients: Tensor) -> Tensor:
        return self.basis @ coefficients.view(-1, 3)

    def _along_the_look(self, first_error: Tensor) -> Tensor:
        """The coefficients of the offset towards the grid's middle, which is most of the blur."""
        middle = self.basis.new_tensor([*self.grid.center, 0])
        look = directions_of(self.data.channels()[0].geometry.antenna_positions, middle).mean(0)

        def explaining(error: Tensor) -> Tensor:
            return torch.outer(error @ self.basis / len(self.basis), -look / (self._wavenumber * look @ look)).flatten()

        tried = [explaining(first_error)]
        for _ in range(2):
            error, is_smooth = free_error(self.blurred(self._offsets(tried[-1])))
            tried.append(tried[-1] + is_smooth * explaining(error))
        return min(tried, key=self._blur)

    def _blur(self, coefficients: Tensor) -> float:
        return float(entropy(self.blurred(self._offsets(coefficients)).image()))

    def _fitted_to_points(self, coefficients: Tensor, rounds: range) -> tuple[Tensor, Tensor]:
        """With the curvature there. Each round looks at less around the points."""
        for round_ in rounds:
            reach = max(_WIDEST * _NARROWING**round_ * len(self.basis), _NARROWEST)
            step, curvature = self._step_from_points(self._offsets(coefficients), reach)
            coefficients = coefficients + step
        return coefficients, curvature

    def _from_pulse_to_pulse(self) -> Tensor:
        """A rough phase error that needs no image, and so holds however far the echoes walk in range."""
        order = azimuths(self.data.geometry).argsort(stable=True)
        samples = self.data.samples[..., order, :] * reciprocal(largest(self.data.samples, 0))
        products = torch.linalg.vecdot(samples[..., :-1, :], samples[..., 1:, :]).reshape(-1, len(order) - 1).sum(0)
        steps = np.unwrap(np.angle(np.convolve(products.numpy(force=True), np.hanning(9))[4:-4]))
        return torch.from_numpy(np.r_[0, np.cumsum(steps - steps.mean(), dtype=float)])[order.argsort()]

    def _designs(self, points: Tensor) -> Tensor:
        """(points, pulses, coefficients): what each coefficient adds to each point's phase."""
        looks = torch.stack(
            [directions_of(self.data.channels()[0].geometry.antenna_positions, point) for point in points]
        )
        return (-self._wavenumber * self.basis[:, :, None] * looks[:, :, None]).flatten(-2)

    def _with_ridge(self, curvature: Tensor) -> Tensor:
        return curvature + _RIDGE * curvature.diag().view(-1, 3).sum(1).repeat_interleave(3).diag()

    @property
    def _wavenumber(self) -> float:
        return RADIANS_PER_METRE_HERTZ * float(self.data.geometry.frequencies.mean())

    def _step_from_points(self, offsets: Tensor, reach: float) -> tuple[Tensor, Tensor]:
        """A point's phase changes from pulse to pulse as the offset along its own line of sight does.

        Returns the step that explains those changes best, and the curvature of the points' mean square phase.
        """
        blurred = self.blurred(offsets)
        points, order = _bright_points(blurred.image(), self.grid), blurred.places.argsort(stable=True)
        echoes = _echoes_of(points, with_offsets(self.data, offsets))[..., order]
        bins = torch.fft.fftfreq(2 * len(order), 1 / len(order), device="cpu")
        near = torch.fft.ifft(torch.fft.fft(echoes, len(bins)) * (-((bins / reach) ** 4)).exp())[..., : len(order)]
        changes = (near[..., 1:] * near[..., :-1].conj()).sum(1)
        designs, turns = self._designs(points)[:, order], changes.angle()
        slopes, trust = designs.diff(dim=1), changes.abs().clamp(max=float(changes.abs().mean(1).max()))

        weights = trust
        for _ in range(6):  # each point has a ramp of its own, and counts for less where it disagrees with the others
            shares = weights / weights.sum(1, keepdim=True).clamp(min=1e-300)
            design = slopes - shares[:, None] @ slopes
            turn = turns - (shares * turns).sum(1, keepdim=True)
            weighted = (weights[..., None] * design).flatten(0, 1).T
            step = torch.linalg.solve(self._with_ridge(weighted @ design.flatten(0, 1)), weighted @ turn.flatten())
            misses = (design @ step - turn).square()
            typical = (weights * misses).sum() / weights.sum() + 1e-12
            weights = trust / (typical + misses + (shares * misses).sum(1, keepdim=True))
        return step, self._with_ridge(
            torch.einsum("k,kpi,kpj->ij", weights.sum(1) / weights.sum(), designs, designs) / len(order)
        )

    def _descended(self, start: Tensor, curvature: Tensor) -> Tensor:
        """By L-BFGS, in units in which a step changes the phases by about a radian in whatever direction."""
        from scipy.optimize import minimize  # slow to import

        unit = torch.linalg.inv(torch.linalg.cholesky(curvature).T) / 3

        def blur_and_slope(values: object) -> tuple[float, object]:
            with torch.inference_mode(False), torch.enable_grad():
                move = torch.tensor(values, device="cpu", requires_grad=True)
                blur = entropy(self.blurred(self._offsets(start + unit @ move)).image())
                return float(blur.detach()), torch.autograd.grad(blur, move)[0].numpy()

        best = minimize(
            blur_and_slope, 0 * start.numpy(), jac=True, method="L-BFGS-B", options={"maxfun": _GRADIENT_STEPS}
        )
        return start + unit @ torch.from_numpy(best.x)


def _bright_points(image: Tensor, grid: Grid) -> Tensor:
    """(points, 3): the brightest pixel of each region."""
    power = total_power(image).cpu()
    _, index = adaptive_max_pool2d(power[None], [min(_REGIONS, count) for count in grid.shape], return_indices=True)
    index = index.flatten().unique()
    return pad(torch.stack([grid.x[index % grid.shape[1]], grid.y[index // grid.shape[1]]], 1), (0, 1))


def _echoes_of(points: Tensor, data: PhaseHistory) -> Tensor:
    """(points, channels, pulses): each pulse compressed in range, at each point."""
    geometry, samples = data.geometry, data.samples * reciprocal(largest(data.samples, 0))
    phases = (
        RADIANS_PER_METRE_HERTZ * geometry.frequencies * paths_to(geometry.antenna_positions, each[None])
        for each in points
    )
    echoes = torch.stack([torch.linalg.vecdot(cis(cast_like(wrap(each), samples)), samples) for each in phases])
    return echoes.reshape(len(points), -1, samples.shape[-2]).cpu().to(torch.complex128)
