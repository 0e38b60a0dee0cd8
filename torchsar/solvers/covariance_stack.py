"""The covariance of a long stack, at a cost that grows about linearly."""

import torch
from torch import Tensor

from torchsar.core import filters
from torchsar.linalg import matrix_maps, squared_magnitude
from torchsar.solvers.channel_images import ChannelImages
from torchsar.solvers.covariance_evidence import MIDDLE, WIDE

# Not tuned, only checked on simulated ground: nepers between two maps of it; times the mean; times the surroundings.
_CHANCE_DIFFERENCE, _BOUND, _CLEAR_POINT = 0.7, 8.0, 30.0


def of_stack(channels: ChannelImages) -> Tensor:
    """The prior's powers, less their chance differences, with the coherences of a Gaussian mean."""
    logs = (channels.powers(channels.images) + channels.floor).log()
    level = logs.exp().mean(0).log()
    # Each is drawn to the channels that agree with it.
    gaps = (own - logs for own in logs)
    chance = torch.stack([(each * (-(each / _CHANCE_DIFFERENCE).square()).softmax(0)).sum(0) for each in gaps])
    powers = (logs - chance + filters.gaussian_mean(chance, channels.in_pixels(WIDE))).exp()

    # The weight of a pixel is bounded, or a point would lend its phases to all the ground around it.
    intensities = squared_magnitude(channels.images)
    expected = filters.box_mean(powers) * channels.spread
    bounded = channels.images / (expected * (1 + (intensities / expected).mean(0) / _BOUND)).sqrt()
    contrast = (level - filters.wide_mean(level, 4)).exp() / _CLEAR_POINT
    is_point = contrast.square() / (1 + contrast.square())
    rows = []
    for each in bounded:
        products = each * bounded.conj()
        around = filters.gaussian_mean(products, channels.in_pixels(MIDDLE))
        rows.append(around + is_point * (products - around))
    matrices = torch.stack(rows)
    sizes = (powers / (matrix_maps.diagonal(matrices) + channels.floor)).sqrt()
    return (matrices + channels.floor * matrix_maps.identity(matrices)) * (sizes[:, None] * sizes)
