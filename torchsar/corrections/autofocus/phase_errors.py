"""The phase error that the data bear out: with its ramp fixed, and no more detail than sharpens the image."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchsar.core.tensors import cast_like
from torchsar.data import PhaseHistory
from torchsar.geometry import Grid
from torchsar.geometry.collection import azimuths
from torchsar.linalg import phasor, squared_magnitude
from torchsar.linalg.batch import largest, ratio, reciprocal
from torchsar.linalg.complex import cis, wrap
from torchsar.operators import LinearOperator, Stacked
from torchsar.solvers import Autofocus

FEWEST_PULSES = 4
_ROUNDS = 9
_REFINE_SCHEDULE, _SINGLE_POINT_SCHEDULE = {"first_share": 1e-3}, {"first_share": 1e-5, "growth": 2.5}
_SLOPE_PULSES, _CLEAN, _SMOOTH, _COHERENT = 15, 0.85, 0.65, 0.5
_WIDE_GAP, _CLOSE = 4.5, 0.15  # pulses, and radians
_WALKS = (0.75, 0.3)  # range cells across the aperture
_DEGREES = (2, 4, 8, 16, 32)
_CHANCE = 10.0  # over the resolution cells; each free phase lowers the entropy of pure speckle by 5 to 8
_UNITED = 0.85  # the agreement below which the aperture may be split
_LEAST_GAIN, _FLICKER = 0.02, 1.5


@dataclass(frozen=True)
class Blurred:
    """`samples[p] ≈ exp(j · error[p]) · operator(image)[p]` for a sharp image, with any channels `Stacked`."""

    operator: LinearOperator
    samples: Tensor
    places: Tensor
    """Of the pulses across the aperture, from −½ to ½ in any order; in float64 on the CPU."""
    cells: float
    """The resolution cells in the image."""
    frequencies: Tensor | None = None
    """Of the samples over their mean, where an error is the same at all of them and a shift of the image is not."""

    def image(self, error: Tensor | None = None) -> Tensor:
        """The matched filter with this error taken out, up to a factor."""
        return self.operator.adjoint(self.samples if error is None else self.without(error).samples)

    def without(self, error: Tensor) -> "Blurred":
        turns = cis(cast_like(wrap(-error), self.samples))
        return replace(self, samples=self.samples * (turns[:, None] if error.ndim == 1 else turns))

    @cached_property
    def strengths(self) -> Tensor:
        """Each pulse's energy, relative to the highest."""
        samples = self.samples * reciprocal(largest(self.samples, 0))
        energies = squared_magnitude(samples).sum(-1).reshape(-1, len(self.places)).sum(0).cpu().double()
        return ratio(energies, energies.max())

    @cached_property
    def order(self) -> Tensor:
        """The pulses that hold anything, across the aperture."""
        order = self.places.argsort(stable=True)
        return order[self.strengths[order] > 0]


def pulses_as_blurred(data: PhaseHistory, operator: LinearOperator, grid: Grid) -> Blurred:
    """Phase history under `operator`, which images `grid`."""
    geometry, samples = data.geometry, data.samples
    cells = math.prod(
        max(1, size / max(cell, step))
        for size, cell, step in zip(grid.extent, data.resolution, grid.spacing, strict=True)
    )
    frequencies = geometry.frequencies.reshape(-1, geometry.shape[-1])[0]
    stacked = Stacked(operator, len(samples)) if samples.ndim == 3 else operator
    return Blurred(stacked, samples, across_aperture(azimuths(geometry)), cells, frequencies / frequencies.mean())


def across_aperture(angles: Tensor) -> Tensor:
    """From −½ to ½."""
    return ratio(angles - angles.min(), angles.max() - angles.min()) - 0.5


class Estimate(NamedTuple):
    error: Tensor
    """Radians for each pulse, in float64 on the CPU; zero if there is nothing to focus on."""
    before: Tensor
    after: Tensor
    """The images without and with the correction."""


def total_power(image: Tensor) -> Tensor:
    """Summed over any channels, on a scale at which it cannot overflow."""
    return squared_magnitude(image * reciprocal(largest(image, 0))).reshape(-1, *image.shape[-2:]).sum(0)


def entropy(image: Tensor) -> Tensor:
    """Of the shares of the power, summed over any channels: lower is sharper.

    >>> entropy(torch.ones(2, 2)).exp()
    tensor(4.)
    """
    power = total_power(image)
    shares = ratio(power, power.sum())
    return -(shares * (shares + 1e-30).log()).sum()


def estimate(blurred: Blurred) -> Estimate:
    """Of no error, some polynomials and a free phase per pulse, the one that sharpens most beyond chance."""
    order = blurred.order
    if len(order) < FEWEST_PULSES:
        return confirmed(blurred, [])
    error, is_smooth = free_error(blurred)
    degrees = [degree for degree in _DEGREES if is_smooth and degree**2 < 2.3 * len(order)]
    candidates = [(_fitted(blurred, error, degree), degree - 1) for degree in degrees]
    return confirmed(blurred, [*candidates, (error, len(order))])


def confirmed(blurred: Blurred, candidates: list[tuple[Tensor, int]]) -> Estimate:
    """The best of some errors, each with its number of free parameters; or none."""
    with torch.no_grad():
        before = blurred.image()
        best = Estimate(torch.zeros_like(blurred.places), before, before)
        least = float(entropy(before)) - _LEAST_GAIN - _flicker(blurred)
        for error, parameters in candidates:
            after = blurred.image(error)
            if (score := float(entropy(after)) + _CHANCE * parameters / blurred.cells) < least:
                best, least = Estimate(error, before, after), score
    return best


def _flicker(blurred: Blurred) -> float:
    """What phases could gain by gathering a target that is long across the look into false points.

    The echo of such a target flickers from pulse to pulse, which no phase error makes a point's do.
    """
    strengths = blurred.strengths[blurred.order]
    if blurred.frequencies is None or len(strengths) < FEWEST_PULSES:
        return 0.0
    return _FLICKER * min(1.0, float(strengths.var() / strengths.mean() ** 2))


def is_sharper(image: Tensor, other: Tensor, parameters_per_cell: float) -> bool:
    """By more than so many more parameters would make it by chance."""
    return float(entropy(other) - entropy(image)) > _LEAST_GAIN + _CHANCE * parameters_per_cell


def free_error(blurred: Blurred) -> tuple[Tensor, bool]:
    """A phase for each pulse, and whether it is smooth enough to have been unwrapped."""

    def improved(error: Tensor, **schedule: float) -> tuple[Tensor, Tensor]:
        solution = Autofocus(iterations=_ROUNDS, **schedule)(blurred.operator, blurred.without(error).samples)
        return error + solution.extras["phase_error"].cpu().double(), solution.image.detach()

    # The first half finds a sharp image somewhere. Only at its true place can the second make it as sharp as it gets.
    first, image = improved(torch.zeros_like(blurred.places))
    error, is_smooth = centred(blurred, first, _WALKS[0])
    if not is_smooth or _agreement(blurred.without(first), image) < _UNITED:
        # Parts of the aperture may each have found a copy of the scene. One point unites them.
        united, united_image = improved(error, **_SINGLE_POINT_SCHEDULE)
        if not is_smooth or entropy(united_image) < entropy(image):
            return centred(blurred, united, _WALKS[1])
    return centred(blurred, improved(error, **_REFINE_SCHEDULE)[0], _WALKS[1])


@torch.no_grad()
def _agreement(blurred: Blurred, image: Tensor) -> float:
    """How well the pulses agree on the phase of the image's brightest pixel: 1 if wholly."""
    power = total_power(image)
    echoes = blurred.operator(phasor(image) * (power == power.max()))
    votes = torch.linalg.vecdot(echoes, blurred.samples).reshape(-1, len(blurred.places)).sum(0)
    return float(ratio(votes.sum().abs(), votes.abs().sum()))


def centred(blurred: Blurred, error: Tensor, walk: float = _WALKS[0]) -> tuple[Tensor, bool]:
    """With no constant, and with the ramp that leaves the image where the data put it; and whether it is smooth."""
    order = blurred.order
    places, weights, own = blurred.places[order], blurred.strengths[order], error[order]
    with torch.no_grad():
        slope, coherence = _strongest_ramp(places, weights * cis(own) / weights.sum())
        unwrapped, smoothness = _unwrapped(places, own)
        is_coherent = coherence**2 * len(order) > 2 * math.log(len(order)) + 6
        is_smooth = max(coherence, smoothness) > _SMOOTH or coherence > _COHERENT
        if smoothness < _CLEAN and (coherence > _COHERENT or (is_coherent and not is_smooth)):  # jitter on a ramp
            line = slope * places + (weights * cis(own - slope * places)).sum().angle()
            unwrapped = line + wrap(own - line)
    if is_smooth or is_coherent:
        own = own + (unwrapped - own).detach()
        return interpolated(
            own - _projected(places, torch.ones_like(weights), own, 1), places, blurred.places
        ), is_smooth
    error = error + _ramp_by_range_walk(blurred, error, walk) * blurred.places
    return wrap(error - (blurred.strengths * cis(error)).sum().angle()) * (blurred.strengths > 0), False


def _strongest_ramp(places: Tensor, phasors: Tensor) -> tuple[float, float]:
    count = 1 + min(2**16, round(1 / max(float(places.diff().median()), 1e-9)))
    slots = ((places + 0.5) * (count - 1)).round().long().clamp(0, count - 1)
    spectrum = torch.fft.fft(phasors.new_zeros(8 * count).index_add(0, slots, phasors)).abs()
    return float(wrap(2 * math.pi * spectrum.argmax() / len(spectrum))) * (count - 1), float(spectrum.max())


def _unwrapped(places: Tensor, phases: Tensor) -> tuple[Tensor, float]:
    """Along the slope that neighbouring pulses show, which may exceed π a pulse; and how well they keep to it."""
    steps, gaps = phases.diff(), places.diff() / places.diff().median().clamp(min=1e-300)
    planes = torch.view_as_real(cis(steps) * ((gaps - 1).abs() < 0.5)).T
    real, imaginary = avg_pool1d(planes, _SLOPE_PULSES, 1, _SLOPE_PULSES // 2)
    expected = torch.from_numpy(np.unwrap(torch.atan2(imaginary, real).numpy(force=True))) * gaps
    innovation = wrap(steps - expected)
    unwrapped = torch.cat([phases[:1], expected + innovation]).cumsum(0)
    for last in (gaps > _WIDE_GAP).nonzero()[:, 0].tolist():
        unwrapped[last + 1 :] -= _slip(places, unwrapped, last)
    return unwrapped, float(innovation.cos().mean())


def _slip(places: Tensor, phases: Tensor, last: int) -> float:
    """The whole turns that were miscounted in the gap after pulse `last`, if one curve fits both its sides closely."""
    near = torch.arange(max(0, last + 1 - _SLOPE_PULSES), min(len(places), last + 1 + _SLOPE_PULSES), device="cpu")
    if min(int((near <= last).sum()), int((near > last).sum())) < _SLOPE_PULSES // 2:
        return 0.0
    design = torch.cat([polynomials(across_aperture(places[near]), 5), (near > last)[:, None]], 1)
    fit = torch.linalg.pinv(design) @ phases[near]
    is_close = (design @ fit - phases[near]).std() < _CLOSE
    return float(2 * math.pi * (fit[-1] / (2 * math.pi)).round() * is_close)


def _ramp_by_range_walk(blurred: Blurred, error: Tensor, walk: float) -> Tensor | float:
    """Random phases hide their ramp. But a wrong one makes scatterers walk in range, which blurs them."""
    if blurred.frequencies is None or not (band := float(blurred.frequencies.max() - blurred.frequencies.min())):
        return 0.0
    step, lever = 2 * math.pi * walk / band, blurred.places[:, None] * (1 - blurred.frequencies)
    entropies: dict[int, Tensor] = {}

    def at(index: int) -> Tensor:
        if index not in entropies:
            entropies[index] = entropy(blurred.image(error[:, None] + index * step * lever)).cpu().double()
        return entropies[index]

    middle = 0
    while (lowest := min((middle, middle - 1, middle + 1), key=lambda index: float(at(index).detach()))) != middle:
        middle = lowest
    return step * (
        middle + ratio(at(middle - 1) - at(middle + 1), 2 * (at(middle - 1) + at(middle + 1) - 2 * at(middle)))
    )


def _fitted(blurred: Blurred, error: Tensor, degree: int) -> Tensor:
    order = blurred.order
    places, even = blurred.places[order], torch.ones_like(blurred.places[order])
    smooth = _projected(places, blurred.strengths[order], error[order], degree)
    return interpolated(smooth - _projected(places, even, smooth, 1), places, blurred.places)


def polynomials(places: Tensor, degree: int) -> Tensor:
    """(places, degree + 1): Legendre's, over −½ to ½."""
    return torch.from_numpy(np.polynomial.legendre.legvander(2 * places.numpy(force=True), degree))


def _projected(places: Tensor, weights: Tensor, values: Tensor, degree: int) -> Tensor:
    basis = polynomials(places, degree)
    gram = basis.T @ (weights[:, None] * basis)
    return basis @ torch.linalg.solve(gram + 1e-10 * gram.diag().diag(), basis.T @ (weights * values))


def interpolated(values: Tensor, known: Tensor, wanted: Tensor) -> Tensor:
    """Linearly between the ascending places `known`, and level beyond them."""
    index = torch.from_numpy(np.interp(wanted.numpy(force=True), known.numpy(force=True), np.arange(len(known))))
    below = index.long().clamp(max=len(known) - 2)
    return torch.lerp(values[below], values[below + 1], index - below)
