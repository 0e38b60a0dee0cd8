"""What a collection resolves in three dimensions, and after what distance its scene repeats."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsar.core.tensors import typical_step
from torchsar.geometry.collection import Geometry
from torchsar.geometry.ranges import RADIANS_PER_METRE_HERTZ, directions_of, wavevectors

_PROBED_PULSES, _PROBED_FREQUENCIES = 64, 8
_SAME_DIRECTION = 1e-7  # radians
_SMEARED = 6 * math.pi  # of quadratic phase, which takes a point down by about 14 dB
_STEEP = math.sin(math.radians(60))


def seen_from(geometry: Geometry, place: Sequence[float]) -> Geometry:
    """With its origin there. The limits below hold around the origin, and near a scanner they change quickly."""
    antennas = geometry.antenna_positions
    return Geometry.of_antenna_positions(
        geometry.frequencies, (antennas.unflatten(-1, (-1, 3)) - antennas.new_tensor(place)).flatten(-2)
    )


def voxel_resolution(geometry: Geometry) -> list[float]:
    """Metres along x, y and z: the coarsest voxel spacing that holds the whole band."""
    k = _band(geometry)
    return (2 * math.pi / (k.amax(1) - k.amin(1))).tolist()


def height_resolution(geometry: Geometry) -> float:
    """The height of a point's response, which may lean. It is infinite if the wavevectors lie in a plane."""
    k = _band(geometry)
    k = (k - k.mean(1, keepdim=True)).T
    slopes = torch.linalg.pinv(k[:, :2], rtol=1e-9) @ k[:, 2]
    thickness = (k[:, 2] - k[:, :2] @ slopes).square().mean().sqrt()
    return 2 * math.pi / (math.sqrt(12) * float(thickness)) if thickness > 1e-9 * k.abs().max() else math.inf


def unambiguous_box(geometry: Geometry, quantile: float = 0.5) -> list[float]:
    """Metres along x, y and z of a box in which no scatterer has an alias; infinite where nothing is sampled.

    The steps in frequency, azimuth and elevation each repeat the scene along a direction, and each bounds one axis.
    Of uneven steps, this `quantile` counts: the wide ones raise sidelobes, but only the narrowest give a true alias.
    """
    looks = directions_of(geometry.antenna_positions).reshape(-1, *geometry.positions.shape[-2:])[0]
    probes = looks[:: -(-len(looks) // _PROBED_PULSES)]
    along = torch.nn.functional.normalize(probes, dim=1)
    azimuth = torch.atan2(along[:, 1], along[:, 0])
    across = torch.stack([-azimuth.sin(), azimuth.cos(), 0 * azimuth], 1)
    up = torch.linalg.cross(along, across)
    sideways, upwards = ((each @ looks.T).abs() for each in (across, up))  # zero for a probe's own look
    is_beside, gaps = sideways > upwards, torch.maximum(sideways, upwards)
    is_opposite = (along @ looks.T < 0) | (along[:, :2] @ looks[:, :2].T < 0)
    gaps = gaps.masked_fill((gaps < _SAME_DIRECTION) | is_opposite, math.inf)
    wavenumbers = RADIANS_PER_METRE_HERTZ * geometry.frequencies

    def repeat(direction: Tensor, step: Tensor) -> Tensor:
        return torch.where((step > 0) & step.isfinite(), 2 * math.pi / step * direction.abs(), math.inf)

    def nearest(others: Tensor) -> Tensor:
        steps = gaps.masked_fill(~others, math.inf).amin(1).sort().values
        return wavenumbers.mean() * steps[int(quantile * len(steps))]

    in_range = repeat(along, typical_step(wavenumbers) * probes.norm(dim=1).mean())
    in_azimuth, in_elevation = repeat(across, nearest(is_beside)), repeat(up, nearest(~is_beside))
    is_steep = along[:, 2:].abs() > _STEEP
    on_ground = in_range / along[:, :2].square().sum(1, keepdim=True)
    # An alias in height lies over towards the radar, so the looks of a wide aperture do not agree on its place.
    bend = 1 - math.cos(min(float(geometry.azimuth.max() - geometry.azimuth.min()), 180) * math.pi / 360)
    is_smeared = wavenumbers.mean() * in_elevation[:, 2:] * along[:, 2:].abs() * bend > _SMEARED
    vertical = torch.where(is_steep | (is_smeared & in_elevation[:, 2:].isfinite()), in_range, in_elevation)
    level = torch.where(is_steep, in_elevation, on_ground)
    looks_along_x = azimuth.cos().abs() >= azimuth.sin().abs()
    x = torch.where(looks_along_x, level[:, 0], in_azimuth[:, 0])
    y = torch.where(looks_along_x, in_azimuth[:, 1], level[:, 1])
    return torch.stack([x, y, vertical[:, 2]]).amin(1).tolist()


def _band(geometry: Geometry) -> Tensor:
    """(3, count): wavevectors throughout the band of each pulse."""
    low, high = geometry.frequencies.aminmax(dim=-1, keepdim=True)
    shares = torch.linspace(0, 1, _PROBED_FREQUENCIES, dtype=torch.float64, device="cpu")
    return wavevectors(low + shares * (high - low), geometry.antenna_positions).flatten(1)
