"""Ranges and directions to the antenna, and the phase that they give an echo."""

import math

import numpy as np
import torch
from torch import Tensor

SPEED_OF_LIGHT = 299_792_458.0
RADIANS_PER_METRE_HERTZ = 4 * math.pi / SPEED_OF_LIGHT
"""An echo's phase, over its range and its frequency."""
_FAR_FIELD = 1e7  # metres


def far_field_positions(azimuth: np.ndarray, elevation: np.ndarray | float) -> np.ndarray:
    """Antennas in these directions, in radians, so far away that their waves are plane."""
    directions = (
        np.cos(azimuth) * np.cos(elevation),
        np.sin(azimuth) * np.cos(elevation),
        np.sin(elevation) + 0 * azimuth,
    )
    return _FAR_FIELD * np.stack(directions, -1)


def directions_of(antenna_positions: Tensor, place: Tensor | float = 0.0) -> Tensor:
    """The unit vector from `place` to the antenna, or the mean of those to a transmitter and a receiver.

    `antenna_positions` is (..., 3), or (..., 6) for such a pair.
    """
    units = [
        (way := end - place) / way.norm(dim=-1, keepdim=True).clamp(min=1e-300)
        for end in antenna_positions.split(3, -1)
    ]
    return units[0] if len(units) == 1 else (units[0] + units[1]) / 2


def ranges_to(antenna_positions: Tensor, places: Tensor) -> Tensor:
    """(..., pulses, places): the range from each antenna, or the mean of the way out and the way back."""
    far = torch.cat([-2 * places, places.square().sum(1, keepdim=True), torch.ones_like(places[:, :1])], 1).T
    near = (
        torch.cat([end, torch.ones_like(end[..., :1]), end.square().sum(-1, keepdim=True)], -1)
        for end in antenna_positions.split(3, -1)
    )
    ranges = [(each @ far).clamp_(min=0).sqrt_() for each in near]  # one product gives the squares
    return ranges[0] if len(ranges) == 1 else (ranges[0] + ranges[1]) / 2


def paths_to(antenna_positions: Tensor, places: Tensor, exact: bool = True) -> Tensor:
    """(..., pulses, places): how much nearer each place is than the scene centre, exactly or for plane waves."""
    return (
        ranges_to(antenna_positions, places.new_zeros(1, 3)) - ranges_to(antenna_positions, places)
        if exact
        else directions_of(antenna_positions) @ places.T
    )


def curvature_to(antenna_positions: Tensor, places: Tensor) -> Tensor:
    """(..., pulses, places): how much farther each place is than plane waves have it."""
    return paths_to(antenna_positions, places, exact=False) - paths_to(antenna_positions, places)


def wavevectors(frequencies: Tensor, antenna_positions: Tensor) -> Tensor:
    """`4πf/c · u` in rad/m, shaped (3, ..., pulses, frequencies)."""
    axes = directions_of(antenna_positions).unbind(-1)
    return torch.stack([RADIANS_PER_METRE_HERTZ * frequencies * axis[..., None] for axis in axes])
