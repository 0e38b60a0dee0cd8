"""Whitened channels, their projections, and the maps that the pair network is shown of them."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from torchsar.core import filters
from torchsar.linalg import matrix_maps, squared_magnitude
from torchsar.solvers.channel_images import ChannelImages
from torchsar.solvers.fringes import fringe_mean

# Standard deviations in resolution cells. On the Frankfurt pair, a wide one of 5 scores worse, and one of 14 alike.
WIDE, MIDDLE, _NEAR, _MAIN_LOBE = 8.0, 3.2, 1.2, 0.6
_LEAST_EIGENVALUE = 0.02  # of the wide mean, whose diagonal is about 1
_FAINTEST = 1e-3  # of the channels' mean: a projection of identical channels is zero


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
        smooth = filters.gaussian_mean(raw, channels.in_pixels(MIDDLE))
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
        channels.in_pixels(WIDE),
    )


def _pairs(count: int) -> list[tuple[int, int]]:
    return list(combinations(range(count), 2))


def _whitened(channels: ChannelImages) -> tuple[Tensor, Tensor, Tensor]:
    """The channels with their wide covariance taken out, the matrix that puts it back, and each pair's coherence."""
    images, wide = channels.images, channels.in_pixels(WIDE)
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


def assembled(parts: Tensor, frames: Tensor, count: int) -> Tensor:
    """The traceless matrices with these parts."""
    rows = [[torch.zeros_like(frames[0])] * count for _ in range(count)]
    for (first, second), (difference, real, imaginary), frame in zip(_pairs(count), parts, frames, strict=True):
        rows[first][first] = rows[first][first] + 2 / count * difference
        rows[second][second] = rows[second][second] - 2 / count * difference
        rows[first][second] = torch.complex(real, imaginary) * frame
        rows[second][first] = rows[first][second].conj()
    return torch.stack([torch.stack(row) for row in rows])
