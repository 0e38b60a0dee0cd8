"""A covariance matrix per pixel, from the learned prior on projections of the channels."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsar.core import filters
from torchsar.core.autocast import for_network
from torchsar.core.devices import require_same_device
from torchsar.core.errors import InputError
from torchsar.linalg import matrix_maps, squared_magnitude
from torchsar.regularizers.pair_net import PairNet
from torchsar.solvers.channel_images import ChannelImages
from torchsar.solvers.driver import Solver
from torchsar.solvers.fringes import fringe_mean
from torchsar.solvers.problem import Problem, has_channels

MOST_PROJECTED = 4
"""Channels. The projections grow as their square, so a longer stack is estimated without them."""
_WIDE, _MIDDLE, _NEAR, _MAIN_LOBE = 8.0, 3.2, 1.2, 0.6  # standard deviations, in resolution cells
_LEAST_EIGENVALUE = 0.02  # of the wide mean, whose diagonal is about 1
_FAINTEST = 1e-3  # of the channels' mean: a projection of identical channels is zero
_LOADING = 1e-4  # keeps a point's matrix positive definite in single precision
_FIRST_GAINS = (0.4, 0.4, 0.0)  # those of an untrained network
_LARGEST_LOG = 4.0
_POINT_BIAS, _JOINT_BIAS = 5.0, 2.0  # an untrained network sees no points, and trusts the joint level
# For a stack, set on simulated fields: nepers between two maps of one ground; times the mean; times the surroundings.
_CHANCE_DIFFERENCE, _BOUND, _CLEAR_POINT = 0.7, 8.0, 30.0


class State(NamedTuple):
    image: Tensor
    covariance: Tensor


class Evidence(NamedTuple):
    """Of whitened channels. The logarithm of their covariance has three parts for each pair: see `_parts`."""

    colouring: Tensor  # undoes the whitening
    frames: Tensor  # (pairs, rows, columns): the unit phasors of the wide mean
    candidates: Tensor  # (pairs, 3 estimates, 3 parts, rows, columns)
    maps: Tensor  # (pairs, maps, rows, columns)
    facts: Tensor
    powers: Tensor  # the prior's maps of the whitened channels
    level: Tensor  # the log of the mean power, of the projections
    joint_level: Tensor  # and of the channels as looks
    point: Tensor  # the matrix that a point here would have, with a mean diagonal of 1
    wide: tuple[float, float]  # the reach of the wide mean, in pixels


class CovarianceEstimator(Solver[State]):
    """Estimates `E[x xᴴ]` of each pixel of a speckled scene, for an operator with channels.

    The channels are whitened by a wide mean that follows the fringes. `prior`, a `LearnedDEDR`, maps the power of each
    and of four sums of each pair, whose logarithms give that of the matrix. `network` decides how much of it to keep.

    >>> import torchsar as ts
    >>> solver = CovarianceEstimator(PairNet(), ts.solvers.LearnedDEDR(ts.methods.LearnedPrior.network(), noise=0.0))
    >>> operator = ts.operators.Stacked(ts.operators.Diagonal(torch.ones(32, 32)), 2)
    >>> solver(operator, torch.randn(2, 32, 32, dtype=torch.complex64)).extras["covariance"].shape
    torch.Size([2, 2, 32, 32])
    """

    has_fixed_depth = True

    def __init__(self, network: PairNet, prior: Solver, **settings: Any) -> None:
        super().__init__(**{"iterations": 1, **settings})
        self.network, self._prior = network, (prior,)  # in a tuple, so that its settings are not trained

    def start(self, problem: Problem, image: Tensor) -> State:
        if not has_channels(problem) or image.ndim != 3 or len(image) < 2:
            raise InputError("a covariance needs one scene with two channels or more, under a Stacked operator")
        return State(image, image.new_zeros(()))

    def step(self, problem: Problem, state: State) -> State:
        """The whole estimate."""
        channels = ChannelImages.of(problem, self._prior[0])
        count = len(channels.images)
        if count <= MOST_PROJECTED:
            matrices = channels.with_calibrated_points(self._combined(gather_evidence(channels)))
        else:
            matrices = _of_stack(channels)
        return State(state.image, channels.restored(matrix_maps.loaded(matrices, _LOADING)))

    def change(self, problem: Problem, before: State, after: State) -> Tensor:
        """Zero, unless the estimate is not finite."""
        return 0 * after.covariance.sum().real

    def finish(self, problem: Problem, state: State) -> tuple[Tensor, dict[str, Tensor]]:
        covariance = state.covariance.expand(len(state.image), *state.image.shape) * problem.scale.square()
        return problem.to_data_units(state.image), {"covariance": covariance, "power": matrix_maps.diagonal(covariance)}

    def _combined(self, evidence: Evidence) -> Tensor:
        outputs = self._consult(evidence)
        gains = outputs[:, :9].unflatten(1, (3, 3)) + outputs.new_tensor(_FIRST_GAINS)[:, None, None, None]
        parts = (gains * evidence.candidates).sum(1) + outputs[:, 9:12] / 2
        parts = _LARGEST_LOG * (parts / _LARGEST_LOG).tanh()
        correction, towards_joint, is_point = outputs[:, 12:].mean(0)

        shape = matrix_maps.exponential(_assembled(parts, evidence.frames, len(evidence.point)))
        shape = shape / matrix_maps.diagonal(shape).mean(0)
        level = torch.lerp(evidence.level, evidence.joint_level, (towards_joint + _JOINT_BIAS).sigmoid()) + correction
        # The logs of projections are not the projections of the log. Where channels are nearly dependent, that shows.
        errors = evidence.powers.log() - level - matrix_maps.diagonal(shape).log()
        roots = (filters.gaussian_mean(errors, evidence.wide) / 2).exp()
        shape = shape * (roots[:, None] * roots)
        point = evidence.point * matrix_maps.diagonal(shape).mean(0)
        shape = shape + (2 * is_point - _POINT_BIAS).sigmoid() * (point - shape)
        halfway = matrix_maps.product(evidence.colouring, level.exp() * shape)
        return matrix_maps.product(halfway, evidence.colouring.transpose(0, 1).conj())

    def _consult(self, evidence: Evidence) -> Tensor:
        """The network's outputs for each pair."""
        require_same_device(self.network, evidence.maps)
        dtype = next(self.network.parameters()).dtype
        with for_network():
            outputs = [
                self.network(maps, evidence.facts[None].to(dtype), self.network.empty_memory(maps[:, 0]))[0]
                for maps in evidence.maps.to(dtype).split(1)
            ]
        return torch.cat(outputs).to(evidence.maps.dtype)


def gather_evidence(channels: ChannelImages) -> Evidence:
    """All that does not depend on the pair network."""
    whitened, colouring, coherences = _whitened(channels)
    count, frames = len(whitened), coherences / (squared_magnitude(coherences) + 1e-12).sqrt()
    powers = channels.powers(whitened)
    floor = _FAINTEST * powers.mean(0) + channels.floor
    sums = [channels.powers(each) + floor for each in _sums(whitened, frames)]
    powers = powers + floor
    level = torch.cat([powers, *sums]).mean(0).log()
    joint_level = (channels.joint_power(whitened) + floor).log()

    products = matrix_maps.outer(whitened) / channels.spread
    intensity, expected = matrix_maps.diagonal(products).mean(0), filters.box_mean(joint_level.exp())
    near, far = filters.box_mean(joint_level), filters.wide_mean(joint_level, 4)
    common = [joint_level - near, (near - far) / 2, level - joint_level, (intensity / expected + 0.05).log() / 2]
    bounded = products / ((intensity + expected) / 2)
    candidates, maps = [], []
    for (first, second), own, frame, coherence in zip(_pairs(count), sums, frames, coherences, strict=True):
        logs = torch.cat([powers[[first, second]], own]).log()
        projected, raw = (logs[::2] - logs[1::2]) / 2, _parts(bounded, first, second, frame)
        smooth = filters.gaussian_mean(raw, channels.in_pixels(_MIDDLE))
        candidates.append(torch.stack([projected, filters.gaussian_mean(projected, channels.in_pixels(_NEAR)), smooth]))
        sizes = [(each.square().sum(0) + 1e-4).sqrt() for each in (projected, 3 * smooth)]
        more = [logs.mean(0) - level, logs[:2].mean(0) - logs[2:].mean(0), 2 * (coherence * frame.conj()).real - 1]
        maps.append(torch.stack([*projected, *raw, *(3 * smooth), *common, *sizes, *more]))

    # Weighted by intensity once more, so that the clutter around a point hardly counts.
    point = filters.gaussian_mean(products * (intensity / expected), channels.in_pixels(_MAIN_LOBE))
    point = point + channels.floor * matrix_maps.identity(point)
    point = point / matrix_maps.diagonal(point).mean(0)
    facts = torch.cat([channels.neighbour_correlations, level.new_full((1,), count - 2)])
    return Evidence(
        colouring,
        frames,
        torch.stack(candidates),
        torch.stack(maps),
        facts,
        powers,
        level,
        joint_level,
        point,
        channels.in_pixels(_WIDE),
    )


def _pairs(count: int) -> list[tuple[int, int]]:
    return list(combinations(range(count), 2))


def _whitened(channels: ChannelImages) -> tuple[Tensor, Tensor, Tensor]:
    """The channels with their wide covariance taken out, the matrix that puts it back, and each pair's coherence."""
    images, wide = channels.images, channels.in_pixels(_WIDE)
    intensities, (firsts, seconds) = squared_magnitude(images), map(list, zip(*_pairs(len(images)), strict=True))
    span = filters.box_mean(intensities.mean(0)) + channels.floor
    roots = (filters.gaussian_mean(intensities / span, wide) + 1e-6).sqrt()
    scaled = images / roots
    coherences = fringe_mean(scaled[firsts] * scaled[seconds].conj() / span, wide, channels.spread)
    upper = images.new_zeros(len(images), *images.shape)
    upper[firsts, seconds] = 2 * coherences
    matrices = matrix_maps.hermitian_part(upper) + matrix_maps.identity(images)
    whitening = matrix_maps.function_of(matrices, lambda values: (values.square() + _LEAST_EIGENVALUE**2) ** -0.25)
    colouring = torch.linalg.inv_ex(matrix_maps.per_pixel(whitening)).inverse.permute(2, 3, 0, 1)
    return (whitening * scaled).sum(1), (roots[:, None] * colouring).contiguous(), coherences


def _sums(whitened: Tensor, frames: Tensor) -> Iterator[Tensor]:
    """For each pair: in phase with the wide mean, against it, and a quarter cycle to either side."""
    for (first, second), frame in zip(_pairs(len(whitened)), frames, strict=True):
        yield torch.stack([whitened[first] + turn * frame * whitened[second] for turn in (1, -1, 1j, -1j)]) / 2**0.5


def _parts(matrices: Tensor, first: int, second: int, frame: Tensor) -> Tensor:
    """Half the difference of the pair's diagonal, and its entry's parts in phase with `frame` and across it."""
    entry = matrices[first, second] * frame.conj()
    return torch.stack([(matrices[first, first] - matrices[second, second]).real / 2, entry.real, entry.imag])


def _assembled(parts: Tensor, frames: Tensor, count: int) -> Tensor:
    """The traceless matrices with these parts."""
    rows = [[torch.zeros_like(frames[0])] * count for _ in range(count)]
    for (first, second), (difference, real, imaginary), frame in zip(_pairs(count), parts, frames, strict=True):
        rows[first][first] = rows[first][first] + 2 / count * difference
        rows[second][second] = rows[second][second] - 2 / count * difference
        rows[first][second] = torch.complex(real, imaginary) * frame
        rows[second][first] = rows[first][second].conj()
    return torch.stack([torch.stack(row) for row in rows])


def _of_stack(channels: ChannelImages) -> Tensor:
    """The prior's powers, less their chance differences, with the coherences of a Gaussian mean."""
    logs = (channels.powers(channels.images) + channels.floor).log()
    level = logs.exp().mean(0).log()
    # Each is drawn to the channels that agree with it.
    gaps = (own - logs for own in logs)
    chance = torch.stack([(each * (-(each / _CHANCE_DIFFERENCE).square()).softmax(0)).sum(0) for each in gaps])
    powers = (logs - chance + filters.gaussian_mean(chance, channels.in_pixels(_WIDE))).exp()

    # The weight of a pixel is bounded, or a point would lend its phases to all the ground around it.
    intensities = squared_magnitude(channels.images)
    expected = filters.box_mean(powers) * channels.spread
    bounded = channels.images / (expected * (1 + (intensities / expected).mean(0) / _BOUND)).sqrt()
    contrast = (level - filters.wide_mean(level, 4)).exp() / _CLEAR_POINT
    is_point = contrast.square() / (1 + contrast.square())
    rows = []
    for each in bounded:
        products = each * bounded.conj()
        around = filters.gaussian_mean(products, channels.in_pixels(_MIDDLE))
        rows.append(around + is_point * (products - around))
    matrices = torch.stack(rows)
    sizes = (powers / (matrix_maps.diagonal(matrices) + channels.floor)).sqrt()
    return (matrices + channels.floor * matrix_maps.identity(matrices)) * (sizes[:, None] * sizes)
