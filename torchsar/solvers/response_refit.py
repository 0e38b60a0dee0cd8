"""Refitting aspect responses that are no few pulses of one shape, as those of real plates and dihedrals are not."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchsar.core.tensors import typical_step
from torchsar.dictionaries.angular import pulse_atoms
from torchsar.geometry import Geometry
from torchsar.geometry.collection import azimuths
from torchsar.geometry.ranges import SPEED_OF_LIGHT
from torchsar.linalg import conjugate_gradient, squared_magnitude
from torchsar.linalg.batch import ratio
from torchsar.solvers.angular import pulse_gram
from torchsar.solvers.problem import Problem

_LONGEST = 10.0  # metres; a briefer flash than such a plate gives is from some other object at the same range
_ROUNDS = 5
_SHAPES = 4  # see `_Shapes.atoms`
_WIDTHS_PER_OCTAVE = 3
_ZOOMS, _ZOOM = 16, 0.62
_SPECTRAL_REACH = 4  # bins to each side over which the remainder's spectrum is averaged
_SIGNIFICANT = 2.2  # times the noise, which such an average of noise seldom reaches
_JOINT_STEPS = 25


class PerPulseEstimate(NamedTuple):
    """Each location's response as each pulse alone shows it, and the inverse of its variance."""

    values: Tensor
    weights: Tensor


def refit(problem: Problem, responses: Tensor, noise: Tensor, geometry: Geometry, pulse: str, count: int) -> Tensor:
    """Each response as up to `count` flashes of several shapes, plus whatever else stands out of the noise.

    `responses` are a first guess and `noise` is per sample, both in the units of `problem`.
    Locations are fitted one by one, each to what the others leave, trusting a pulse as far as it tells them apart.
    """
    responses = responses.to(torch.complex128)
    angles = azimuths(geometry).deg2rad()
    briefest = SPEED_OF_LIGHT / (2 * geometry.frequencies.mean() * _LONGEST)  # radians
    shapes = _Shapes(pulse, angles.to(responses.device), float(briefest / typical_step(angles)))
    variances = squared_magnitude(responses).mean(-1, keepdim=True) + noise[..., None, None]
    atoms = responses.real.new_zeros(*responses.shape[:-1], count, responses.shape[-1])
    remainder = torch.zeros_like(responses)
    for _ in range(_ROUNDS):
        seen = _per_pulse_estimate(problem, noise, responses, variances)
        with torch.no_grad():
            atoms = _pursue(shapes, seen, atoms)
        flashes = _fit(seen, atoms)
        spectrum, freedom = _spectrum(
            PerPulseEstimate(seen.values - flashes, seen.weights), remainder, shapes.narrowest
        )
        remainder = _remainder(problem, noise, flashes, spectrum)
        responses = flashes + remainder
        freedom = freedom + 2 * atoms.any(-1).sum(-1, keepdim=True) + 1
        variances = freedom / (seen.weights.sum(-1, keepdim=True) + 1e-30)
    return responses


def _per_pulse_estimate(problem: Problem, noise: Tensor, responses: Tensor, variances: Tensor) -> PerPulseEstimate:
    """Per pulse, the posterior of all locations together, less each one's own prior."""
    noise, priors = noise[..., None, None], (1 / variances).mT
    precision = pulse_gram(problem).movedim(-1, -3) / noise[..., None] + priors.diag_embed()
    covariance = torch.linalg.inv(precision)
    unexplained = problem.backprojection - (pulse_gram(problem) * responses.unsqueeze(-3)).sum(-2)
    shifts = (covariance @ (unexplained / noise).mT[..., None])[..., 0]
    own = covariance.diagonal(0, -2, -1).real
    share = 1 - own * priors  # of the posterior that the data gave
    share = share * (share > 1e-9)
    return PerPulseEstimate(responses + (shifts * ratio(torch.ones_like(share), share)).mT, (share / own).mT)


class _Shapes(NamedTuple):
    pulse: str
    angles: Tensor
    narrowest: float  # in pulses

    def atoms(self, ends: Tensor) -> Tensor:
        """(..., shape, choice, pulses), from `ends` (..., shape, choice, 2): a flash's first pulse and its last."""
        count = len(self.angles)
        ends = ends + (2 * self.narrowest - ends.diff()).clamp(min=0) * ends.new_tensor([-0.5, 0.5])
        middles = ((ends.sum(-1, keepdim=True) - 1) / 2)[..., 1:, :, :]
        widths = ends.diff().clamp(min=0.5)[..., 1:, :, :] * typical_step(self.angles) / 2
        below = middles.floor().long().clamp(0, count - 2)
        offsets = self.angles - torch.lerp(self.angles[below], self.angles[below + 1], middles - below)
        bell, line, plate = offsets.unbind(-3)
        bell_width, line_width, plate_width = widths.unbind(-3)
        shapes = [
            pulse_atoms(self.pulse, ends[..., 0, :, :].round(), count),
            (-2 * (bell / bell_width).square()).clamp(min=-60).exp(),
            torch.sinc(line / line_width),
            torch.sinc(plate.sin() / plate_width) * (plate.abs() < math.pi / 2),
        ]
        return torch.stack(shapes, -3)

    def best(self, seen: PerPulseEstimate) -> tuple[Tensor, Tensor]:
        """The one atom that explains most, and how much in nats."""
        ends = self._coarsely(seen)
        stride = ends.diff().clamp(min=6) / 6
        moves = torch.cartesian_prod(*[ends.new_tensor([0, -1, 1])] * 2)
        weighted = torch.view_as_real(seen.weights * seen.values).unsqueeze(-3)
        for _ in range(_ZOOMS):
            choices = ends + stride * moves
            atoms = self.atoms(choices)
            energies = (atoms.square() @ seen.weights[..., None, :, None])[..., 0]
            gains, best = ratio((atoms @ weighted).square().sum(-1), energies).max(-1, keepdim=True)
            ends, stride = choices.take_along_dim(best[..., None], -2), stride * _ZOOM
        gain, shape = gains[..., 0].max(-1, keepdim=True)
        return self.atoms(ends)[..., 0, :].take_along_dim(shape[..., None], -2), gain

    def _coarsely(self, seen: PerPulseEstimate) -> Tensor:
        """For each shape, the best ends among all shifts of some widths, as if the pulses were evenly spaced."""
        count = len(self.angles)
        lags = torch.arange(2 * count, dtype=self.angles.dtype, device=self.angles.device)
        octaves = torch.arange(math.ceil(_WIDTHS_PER_OCTAVE * math.log2(2 * count)), device=lags.device)
        octaves = octaves.to(lags) / _WIDTHS_PER_OCTAVE
        widths = (2 * (2**octaves / 2).floor() + 1).unique()
        centred = torch.stack([count + (1 - widths) / 2, count + (1 + widths) / 2], -1).expand(_SHAPES, -1, -1)
        kernels = self._replace(angles=lags * typical_step(self.angles)).atoms(centred).roll(-count, -1)

        def correlated(values: Tensor, kernels: Tensor) -> Tensor:
            spectra = torch.fft.fft(values, 2 * count)[..., None, None, :] * torch.fft.fft(kernels)
            return torch.fft.ifft(spectra)[..., :count]

        energies = correlated(seen.weights, kernels.square()).real
        is_seen = energies > 1e-9 * seen.weights.amax(-1)[..., None, None, None]
        gains = ratio(squared_magnitude(correlated(seen.weights * seen.values, kernels)), energies, is_seen)
        best = gains.flatten(-2).argmax(-1, keepdim=True)
        middles, halves = best % count + 0.5, widths[best // count] / 2
        return torch.stack([middles - halves, middles + halves], -1)


def _pursue(shapes: _Shapes, seen: PerPulseEstimate, atoms: Tensor) -> Tensor:
    """Replaces each atom in turn by the best for what the others leave, or by none if noise could explain as much."""
    atoms, threshold = atoms.clone(), 2 * math.log(atoms.shape[-1]) + 4
    for slot in range(atoms.shape[-2]):
        amplitudes = _amplitudes(seen, atoms)
        amplitudes[..., slot, :] = 0
        atom, gain = shapes.best(PerPulseEstimate(seen.values - (amplitudes * atoms).sum(-2), seen.weights))
        atoms[..., slot, :] = atom[..., 0, :] * (gain > threshold)
        if not atoms[..., slot:, :].any():
            break
    return atoms


def _amplitudes(seen: PerPulseEstimate, atoms: Tensor) -> Tensor:
    weighted = atoms * seen.weights.unsqueeze(-2)
    gram = weighted @ atoms.mT
    diagonal = gram.diagonal(0, -2, -1)
    gram = gram + (1e-9 * diagonal + (diagonal == 0)).diag_embed()
    return torch.linalg.solve(gram.to(seen.values), weighted.to(seen.values) @ seen.values[..., None])


def _fit(seen: PerPulseEstimate, atoms: Tensor) -> Tensor:
    return (_amplitudes(seen, atoms) * atoms).sum(-2)


def _spectrum(seen: PerPulseEstimate, last: Tensor, narrowest: float) -> tuple[Tensor, Tensor]:
    """The amplitude spectrum of what stands above the noise, and its degrees of freedom."""
    usual = seen.weights.quantile(0.75, -1, keepdim=True) + 1e-30
    # Pulses that say little take the last estimate's word.
    filled = last + (seen.weights / usual).clamp(max=1) * (seen.values - last)
    levels = squared_magnitude(_mirrored_fft(filled)) * usual
    pooled = avg_pool1d(levels.flatten(0, -2), 2 * _SPECTRAL_REACH + 1, 1, _SPECTRAL_REACH, count_include_pad=False)
    is_slow = torch.fft.fftfreq(levels.shape[-1], device=levels.device).abs() * narrowest <= 0.5
    excess = ((pooled.reshape(levels.shape) - _SIGNIFICANT) * is_slow).clamp(min=1e-30)
    return (2 * excess / usual).sqrt(), (excess / (excess + 1)).sum(-1, keepdim=True) / 2


def _remainder(problem: Problem, noise: Tensor, flashes: Tensor, spectrum: Tensor) -> Tensor:
    """The likeliest additions with these spectra. One solve for all locations tells apart two at one range."""
    noise = noise[..., None, None]

    def synthesis(whitened: Tensor) -> Tensor:
        first, second = torch.fft.ifft(spectrum * whitened, norm="ortho").chunk(2, -1)
        return (first + second.flip(-1)) / 2

    def analysis(values: Tensor) -> Tensor:
        return spectrum * _mirrored_fft(values) / (2 * noise)

    diagonal = 1 + spectrum.square() / (2 * noise)
    return synthesis(
        conjugate_gradient(
            lambda whitened: whitened + analysis(problem.normal(synthesis(whitened))),
            analysis(problem.backprojection - problem.normal(flashes)),
            preconditioner=lambda values: values / diagonal,
            iterations=_JOINT_STEPS,
            ndim=2,
        )
    )


def _mirrored_fft(values: Tensor) -> Tensor:
    """The mirror image spares the spectrum a jump from one end of the aperture to the other."""
    return torch.fft.fft(torch.cat([values, values.flip(-1)], -1), norm="ortho")
