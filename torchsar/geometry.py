"""Where the pixels lie, and where the radar was. Everything here is float64, on the CPU."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsar.errors import InputError, require_count
from torchsar.tracking import is_tracked

SPEED_OF_LIGHT = 299_792_458.0
RADIANS_PER_METRE_HERTZ = 4 * math.pi / SPEED_OF_LIGHT
"""An echo's phase, over its range and its frequency."""
_FAR_FIELD = 1e7  # metres
_WIDE_APERTURE = 30.0  # degrees


def as_tensor(name: str, values: Tensor | ArrayLike) -> Tensor:
    """A tensor as it is; anything else as a CPU tensor, whatever its byte order and strides."""
    if isinstance(values, Tensor):
        return values
    try:
        array = np.asarray(values)
        return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError):
        raise InputError(f"'{name}' must be an array of numbers") from None


def as_float64(name: str, values: Tensor | ArrayLike) -> Tensor:
    """Real, finite values as a constant float64 tensor."""
    tensor = as_tensor(name, values)
    require_constant(name, tensor)
    tensor = tensor.detach()
    if tensor.is_complex():
        raise InputError(f"'{name}' must be real, not complex")
    tensor = tensor.to("cpu", torch.float64)
    if not tensor.isfinite().all():
        raise InputError(f"'{name}' holds NaN or infinite values")
    return tensor


def require_constant(name: str, tensor: Tensor) -> None:
    """Raise if a gradient is expected that would never come."""
    if is_tracked(tensor):
        raise InputError(f"'{name}' is a constant here, and gets no gradient; pass it detached")


def as_pair(name: str, value: Any) -> tuple[Any, Any]:
    """Two values, or one that stands for both."""
    values = np.ravel(np.array(value.tolist() if isinstance(value, Tensor) else value, dtype=object)).tolist()
    if len(values) not in (1, 2):
        raise InputError(f"{name} takes one value or two, got {value!r}")
    return values[0], values[-1]


def as_metres(name: str, value: Any, *, positive: bool = False) -> tuple[float, float]:
    """A length along x and along y."""
    x, y = as_float64(name, as_pair(name, value)).tolist()
    if positive and min(x, y) <= 0:
        raise InputError(f"{name} must be positive, in metres, got {value!r}")
    return x, y


@dataclass(frozen=True, init=False)
class Grid:
    """The pixels of an image: `shape` is (rows, columns); `spacing` and `center` are (x, y) in metres.

    Columns follow x and rows follow y, both ascending. Pixel `(rows // 2, columns // 2)` lies at `center`.

    >>> Grid(shape=(2, 3), spacing=0.5, center=(10, 0)).x.tolist()
    [9.5, 10.0, 10.5]
    """

    shape: tuple[int, int]
    spacing: tuple[float, float]
    center: tuple[float, float]

    def __init__(
        self, shape: int | Sequence[int], spacing: float | Sequence[float], center: Sequence[float] = (0.0, 0.0)
    ) -> None:
        counts = tuple(require_count("grid.shape", count) for count in as_pair("grid.shape", shape))
        object.__setattr__(self, "shape", counts)
        object.__setattr__(self, "spacing", as_metres("grid.spacing", spacing, positive=True))
        object.__setattr__(self, "center", as_metres("grid.center", center))

    @property
    def x(self) -> Tensor:
        """The position of each column."""
        return self.center[0] + self.spacing[0] * centered_range(self.shape[1])

    @property
    def y(self) -> Tensor:
        """The position of each row."""
        return self.center[1] + self.spacing[1] * centered_range(self.shape[0])

    @property
    def extent(self) -> tuple[float, float]:
        """Width and height in metres."""
        return self.shape[1] * self.spacing[0], self.shape[0] * self.spacing[1]


def centered_range(count: int, device: torch.device | str = "cpu") -> Tensor:
    """Consecutive whole numbers with zero at index `count // 2`."""
    return torch.arange(count, dtype=torch.float64, device=device) - count // 2


def far_field_positions(azimuth: np.ndarray, elevation: np.ndarray | float) -> np.ndarray:
    """Antennas in these directions, in radians, so far away that their waves are plane."""
    directions = (
        np.cos(azimuth) * np.cos(elevation),
        np.sin(azimuth) * np.cos(elevation),
        np.sin(elevation) + 0 * azimuth,
    )
    return _FAR_FIELD * np.stack(directions, -1)


def directions_of(ends: Tensor, place: Tensor | float = 0.0) -> Tensor:
    """The unit vector from `place` to the antenna, or the mean of those to a transmitter and a receiver.

    `ends` is (..., 3), or (..., 6) for such a pair.
    """
    units = [(way := end - place) / way.norm(dim=-1, keepdim=True).clamp(min=1e-300) for end in ends.split(3, -1)]
    return units[0] if len(units) == 1 else (units[0] + units[1]) / 2


def ranges_to(ends: Tensor, places: Tensor) -> Tensor:
    """(..., pulses, places): the range from each antenna, or the mean of the way out and the way back."""
    far = torch.cat([-2 * places, places.square().sum(1, keepdim=True), torch.ones_like(places[:, :1])], 1).T
    near = (
        torch.cat([end, torch.ones_like(end[..., :1]), end.square().sum(-1, keepdim=True)], -1)
        for end in ends.split(3, -1)
    )
    ranges = [(each @ far).clamp_(min=0).sqrt_() for each in near]  # one product gives the squares
    return ranges[0] if len(ranges) == 1 else (ranges[0] + ranges[1]) / 2


def paths_to(ends: Tensor, places: Tensor, exact: bool = True) -> Tensor:
    """(..., pulses, places): how much nearer each place is than the scene centre, exactly or for plane waves."""
    return (
        ranges_to(ends, places.new_zeros(1, 3)) - ranges_to(ends, places) if exact else directions_of(ends) @ places.T
    )


def curvature_to(ends: Tensor, places: Tensor) -> Tensor:
    """(..., pulses, places): how much farther each place is than plane waves have it."""
    return paths_to(ends, places, exact=False) - paths_to(ends, places)


def wavevectors(frequencies: Tensor, ends: Tensor) -> Tensor:
    """`4πf/c · u` in rad/m, shaped (3, ..., pulses, frequencies)."""
    axes = directions_of(ends).unbind(-1)
    return torch.stack([RADIANS_PER_METRE_HERTZ * frequencies * axis[..., None] for axis in axes])


@dataclass(frozen=True, init=False, eq=False)
class Geometry:
    """The frequency of each sample and the antenna's position at each pulse.

    `frequencies` are in Hz: one list for all pulses, or (..., pulses, frequencies). `positions` are
    (..., pulses, 3), in metres from the scene centre. Leading axes are channels. In a bistatic collection they are the
    transmitter's, and `receivers` has the same shape.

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
        frequencies, positions = as_float64("frequencies", frequencies), as_float64("positions", positions)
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
    def of_ends(cls, frequencies: Tensor, ends: Tensor) -> "Geometry":
        """The inverse of `ends`."""
        return cls(frequencies, *ends.split(3, -1))

    @property
    def ends(self) -> Tensor:
        """`positions`, with any `receivers` as three more columns."""
        return self.positions if self.receivers is None else torch.cat([self.positions, self.receivers], -1)

    @property
    def monostatic(self) -> "Geometry":
        """One antenna with the same plane waves: on the bisector, at frequencies lowered by the half angle's cosine."""
        if self.receivers is None:
            return self
        directions = directions_of(self.ends)
        ranges = ranges_to(self.ends, self.positions.new_zeros(1, 3))
        cosines = directions.norm(dim=-1, keepdim=True)
        return Geometry(self.frequencies * cosines, directions / cosines * ranges)

    @property
    def wavevectors(self) -> Tensor:
        """`4πf/c · u` in rad/m, shaped (3, ..., pulses, frequencies)."""
        return wavevectors(self.frequencies, self.ends)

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
        return self.positions if self.receivers is None else directions_of(self.ends)

    @property
    def resolution(self) -> tuple[float, float]:
        """Metres along x and y: the coarsest pixel spacing that holds the whole band."""
        edges = wavevectors(torch.stack(self.frequencies.aminmax(dim=-1), -1), self.ends)[:2]
        spans = edges.amax((-2, -1)) - edges.amin((-2, -1))
        x, y = (2 * math.pi / spans.reshape(2, -1).amax(1)).tolist()
        return x, y

    @property
    def is_wide(self) -> bool:
        """Whether the aperture spans more than 30°, so that range and cross-range have no one direction."""
        return float(self.azimuth.max() - self.azimuth.min()) > _WIDE_APERTURE

    @property
    def folding_lengths(self) -> tuple[float, float]:
        """Metres after which the scene repeats in ground range and in cross-range, as a narrow aperture sees it."""
        wavenumbers = RADIANS_PER_METRE_HERTZ * self.frequencies * directions_of(self.ends)[..., :2].norm(dim=-1).mean()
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
        if not self.is_wide or math.isinf(ground_range):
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
    return float(geometry.ends.unflatten(-1, (-1, 3)).norm(dim=-1).min())


def azimuths(geometry: Geometry) -> Tensor:
    """Of the first channel's pulses."""
    return geometry.azimuth.reshape(-1, geometry.shape[-2])[0]


def ground_places(grid: Grid) -> Tensor:
    """(pixels, 3), row by row."""
    return torch.cartesian_prod(grid.x.new_zeros(1), grid.y, grid.x).flip(1)


def typical_step(values: Tensor) -> Tensor:
    """The median gap between distinct neighbours along the last axis, in any order; zero if there is none."""
    steps = values.sort(-1).values.diff()
    return steps[steps > 0].median().nan_to_num(0.0)
