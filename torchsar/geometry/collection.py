"""Where the pixels lie, and where the radar was. Everything here is float64, on the CPU."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.tensors import as_float64, typical_step
from torchsar.core.tracking import is_tracked
from torchsar.geometry.ranges import RADIANS_PER_METRE_HERTZ, directions_of, ranges_to, wavevectors

_WIDE_APERTURE = 30.0  # degrees


@dataclass(frozen=True, init=False, eq=False)
class Geometry:
    """The frequency of each sample and the antenna's position at each pulse.

    `frequencies` are in Hz: one list for all pulses, or (..., pulses, frequencies). `positions` are
    (..., pulses, 3), in metres from the scene centre. Leading axes are channels. In a bistatic collection they are the
    transmitter's, and `receivers` has the same shape. Frequencies and positions in float64 may require gradients, which
    `Spotlight` gives them.

    >>> Geometry(frequencies=[9.9e9, 10e9, 10.1e9], positions=[[1e4, 0, 5e3], [1e4, 50, 5e3]]).shape
    (2, 3)
    """

    frequencies: Tensor
    positions: Tensor
    shape: tuple[int, ...]
    """The shape of the samples: (..., pulses, frequencies)."""
    receivers: Tensor | None = None

    def __init__(
        self,
        frequencies: Tensor | ArrayLike,
        positions: Tensor | ArrayLike,
        receivers: Tensor | ArrayLike | None = None,
    ) -> None:
        frequencies, positions = _as_geometry("frequencies", frequencies), _as_geometry("positions", positions)
        if positions.ndim < 2 or positions.shape[-1] != 3 or positions.numel() == 0:
            raise InputError(f"'positions' has shape {tuple(positions.shape)}; it must be (pulses, 3)")
        if frequencies.ndim == 0 or frequencies.numel() == 0 or (frequencies <= 0).any():
            raise InputError("'frequencies' must be a list of positive values, in Hz")
        receivers = None if receivers is None else as_float64("receivers", receivers)
        if receivers is not None and receivers.shape != positions.shape:
            raise InputError(
                f"'receivers' has shape {tuple(receivers.shape)} but 'positions' has {tuple(positions.shape)}"
            )
        if any((each == 0).all(-1).any() for each in (positions, receivers) if each is not None):
            raise InputError("'positions' puts the antenna at the scene centre; measure it from there, in metres")
        try:
            shape = np.broadcast_shapes((*positions.shape[:-1], 1), tuple(frequencies.shape))
        except ValueError:
            raise InputError(
                f"'frequencies' has shape {tuple(frequencies.shape)} but 'positions' has {tuple(positions.shape)}; "
                "give one list of frequencies, or one per pulse"
            ) from None
        object.__setattr__(self, "frequencies", frequencies)
        object.__setattr__(self, "positions", positions)
        object.__setattr__(self, "shape", shape)
        object.__setattr__(self, "receivers", receivers)

    @classmethod
    def of_antenna_positions(cls, frequencies: Tensor, antenna_positions: Tensor) -> "Geometry":
        """The inverse of `antenna_positions`."""
        return cls(frequencies, *antenna_positions.split(3, -1))

    @property
    def antenna_positions(self) -> Tensor:
        """`positions`, with any `receivers` as three more columns."""
        return self.positions if self.receivers is None else torch.cat([self.positions, self.receivers], -1)

    @property
    def monostatic(self) -> "Geometry":
        """One antenna with the same plane waves: on the bisector, at frequencies lowered by the half angle's cosine."""
        if self.receivers is None:
            return self
        directions = directions_of(self.antenna_positions)
        ranges = ranges_to(self.antenna_positions, self.positions.new_zeros(1, 3))
        cosines = directions.norm(dim=-1, keepdim=True)
        return Geometry(self.frequencies * cosines, directions / cosines * ranges)

    @property
    def wavevectors(self) -> Tensor:
        """`4πf/c · u` in rad/m, shaped (3, ..., pulses, frequencies)."""
        return wavevectors(self.frequencies, self.antenna_positions)

    @property
    def azimuth(self) -> Tensor:
        """Degrees from the x axis towards y, per pulse. The jump of 360° lies in the aperture's largest gap."""
        towards = self._towards
        angles = torch.atan2(towards[..., 1], towards[..., 0]).rad2deg()
        ordered = angles.flatten().sort().values
        gaps = ordered.diff(prepend=ordered[-1:] - 360)
        # A full circle has no largest gap to speak of, and starts at its first pulse.
        start = ordered[gaps.argmax()] if gaps.max() > 1.5 * gaps.median() or len(gaps) < 3 else angles.flatten()[0]
        return torch.where(angles < start, angles + 360, angles)

    @property
    def elevation(self) -> Tensor:
        """Degrees above the ground plane, per pulse."""
        return torch.atan2(self._towards[..., 2], self._towards[..., :2].norm(dim=-1)).rad2deg()

    @property
    def _towards(self) -> Tensor:
        return self.positions if self.receivers is None else directions_of(self.antenna_positions)

    @property
    def resolution(self) -> tuple[float, float]:
        """Metres along x and y: the coarsest pixel spacing that holds the whole band."""
        edges = wavevectors(torch.stack(self.frequencies.aminmax(dim=-1), -1), self.antenna_positions)[:2]
        spans = edges.amax((-2, -1)) - edges.amin((-2, -1))
        x, y = (2 * math.pi / spans.reshape(2, -1).amax(1)).tolist()
        return x, y

    @property
    def is_wide(self) -> bool:
        """Whether the aperture spans more than 30°, so that range and cross-range have no one direction."""
        first, last = self.azimuth.aminmax()
        return float(last - first) > _WIDE_APERTURE

    @property
    def folding_lengths(self) -> tuple[float, float]:
        """Metres after which the scene repeats in ground range and in cross-range, as a narrow aperture sees it."""
        wavenumbers = (
            RADIANS_PER_METRE_HERTZ
            * self.frequencies
            * directions_of(self.antenna_positions)[..., :2].norm(dim=-1).mean()
        )
        steps = torch.stack([typical_step(wavenumbers), wavenumbers.mean() * typical_step(self.azimuth.deg2rad())])
        lengths = 2 * math.pi / steps
        # A single pulse or frequency bounds one axis only.
        ground_range, cross_range = torch.where(lengths.isfinite(), lengths, lengths.min()).tolist()
        return ground_range, cross_range

    @property
    def unambiguous_extent(self) -> tuple[float, float]:
        """Metres along x and y of the box around the largest scene that does not fold onto itself."""
        azimuth = self.azimuth.deg2rad()
        first, span = float(azimuth.min()), float(azimuth.max() - azimuth.min())
        ground_range, cross_range = self.folding_lengths
        # The scene is an ellipse with these axes, turned to the look direction.
        if math.degrees(span) <= _WIDE_APERTURE or math.isinf(ground_range):
            cosine, sine = math.cos(first + span / 2), math.sin(first + span / 2)
            x = math.hypot(ground_range * cosine, cross_range * sine)
            return x, math.hypot(ground_range * sine, cross_range * cosine)
        # A wide aperture turns that ellipse, and what lies in all of its turns is left.
        directions = np.radians(np.arange(180))
        turns = directions[:, None] - np.linspace(first, first + span, 181)
        diameters = 1 / np.hypot(np.cos(turns) / ground_range, np.sin(turns) / cross_range).max(1)
        return float(np.abs(diameters * np.cos(directions)).max()), float((diameters * np.sin(directions)).max())


def nearest_range(geometry: Geometry) -> float:
    """From the scene centre to any antenna."""
    return float(geometry.antenna_positions.unflatten(-1, (-1, 3)).norm(dim=-1).min())


def azimuths(geometry: Geometry) -> Tensor:
    """Of the first channel's pulses."""
    return geometry.azimuth.reshape(-1, geometry.shape[-2])[0]


def _as_geometry(name: str, values: Tensor | ArrayLike) -> Tensor:
    """A tensor that is to get a gradient stays the caller's own, so that an optimizer's steps reach the operator."""
    if not (isinstance(values, Tensor) and (values.requires_grad or is_tracked(values))):
        return as_float64(name, values)
    if values.dtype != torch.float64 or not values.is_cpu:
        raise InputError(f"'{name}' gets no gradient unless it is float64, on the CPU; float32 would defocus the image")
    return values
