"""The two kinds of measurement: phase history, and a formed complex image."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsar.errors import InputError, unknown
from torchsar.geometry import Geometry, Grid, as_metres, as_tensor

WINDOWS = ("none", "taylor", "hamming", "hann", "blackman")
_WINDOW_SAMPLES = 513
_COSINE_SAMPLES = 129


def window_samples(name: str) -> tuple[float, ...]:
    """A named window, evenly sampled from edge to edge. `taylor` has −35 dB sidelobes and n̄ = 4."""
    if name not in WINDOWS:
        raise unknown("window", name, WINDOWS)
    if name == "none":
        return (1.0, 1.0)
    if name == "taylor":
        return taylor_samples(4, 35)
    return tuple(getattr(np, "hanning" if name == "hann" else name)(_WINDOW_SAMPLES).clip(0))


@lru_cache(maxsize=8)
def taylor_samples(nbar: int, sidelobes: float) -> tuple[float, ...]:
    """A Taylor window with `nbar` sidelobes at `sidelobes` dB below the peak."""
    from scipy.signal.windows import taylor  # slow to import

    if not (1 <= nbar <= 100 and 0 < sidelobes <= 200):
        raise InputError(f"a Taylor window cannot have n̄ = {nbar} and sidelobes of {sidelobes} dB")
    return tuple(taylor(_WINDOW_SAMPLES, nbar, sidelobes).clip(0))


def hamming_samples(pedestal: float) -> tuple[float, ...]:
    """A raised cosine on `pedestal`: 0.5 is Hann's window, 0.54 Hamming's, and 1 none."""
    return tuple(np.abs(pedestal + (1 - pedestal) * np.cos(np.linspace(-np.pi, np.pi, _COSINE_SAMPLES))).tolist())


def taper(window: Sequence[float], places: Tensor) -> Tensor:
    """`window` at `places`, which run from −½ to ½ between its edges; zero beyond them."""
    return torch.from_numpy(np.interp(places.numpy(), np.linspace(-0.5, 0.5, len(window)), window, left=0, right=0))


@dataclass(frozen=True)
class Band:
    """The spectrum of a formed image along one axis.

    `width` and `center` are in cycles per pixel. `window` is the weighting that the processor applied: a name, or
    its values from edge to edge. In TOPS data the centre moves by `drift` per pixel, and `center` holds at the middle.

    >>> (Band(width=0.5).response(8) > 0).sum().item()
    5
    """

    width: float = 1.0
    center: float = 0.0
    window: str | tuple[float, ...] = "none"
    drift: float = 0.0

    def __post_init__(self) -> None:
        if not (0 < self.width <= 1 and np.isfinite([self.center, self.drift]).all()):
            raise InputError(f"a band needs a width in (0, 1] and a finite centre, got {self.width} and {self.center}")
        weights = np.asarray(self._weights)
        if weights.ndim != 1 or not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
            raise InputError("a band's window must be a list of non-negative weights, not all zero")

    @property
    def _weights(self) -> tuple[float, ...]:
        return window_samples(self.window) if isinstance(self.window, str) else self.window

    def shifted(self, pixels: int) -> "Band":
        """The band of a window whose middle lies this many pixels further on."""
        return replace(self, center=self.center + self.drift * pixels)

    def offsets(self, count: int) -> Tensor:
        """How far each of `count` FFT bins lies from the band's centre, in cycles per pixel."""
        return (torch.fft.fftfreq(count, dtype=torch.float64, device="cpu") - self.center + 0.5) % 1 - 0.5

    def response(self, count: int) -> Tensor:
        """The gain at each of `count` FFT bins, scaled so that the point spread function has a unit peak."""
        gains = taper(self._weights, self.offsets(count) / self.width)
        if not gains.any():
            raise InputError(f"{count} pixels are too few to hold a band of width {self.width}")
        return gains / gains.mean()


def _as_samples(values: Tensor | ArrayLike) -> Tensor:
    samples = as_tensor("samples", values)
    if samples.ndim not in (2, 3) or samples.numel() == 0:
        raise InputError(f"'samples' has shape {tuple(samples.shape)}; it must be 2-D, or 3-D with channels first")
    if not samples.is_complex():
        raise InputError("'samples' are real numbers; imaging needs complex ones, which carry the phase")
    return samples


def _require_finite(samples: Tensor, remedy: str) -> None:
    bad = ~samples.isfinite()
    if bad.any():
        raise InputError(
            f"{int(bad.sum())} of the samples are NaN or infinite, the first at {bad.nonzero()[0].tolist()}; {remedy}"
        )


@dataclass(frozen=True, init=False, eq=False)
class PhaseHistory:
    """Spotlight measurements: `samples` (pulses, frequencies), with a leading axis if there are several channels.

    `mask` is true for the samples present; the others are stored as zero. `metadata` describes the source.

    >>> geometry = Geometry(frequencies=[9.9e9, 10.1e9], positions=[[1e4, 0, 5e3]])
    >>> PhaseHistory([[1j, 2j]], geometry, mask=[[True, False]]).samples.tolist()
    [[1j, 0j]]
    """

    samples: Tensor
    geometry: Geometry
    mask: Tensor | None
    metadata: Mapping[str, Any]

    def __init__(
        self,
        samples: Tensor | ArrayLike,
        geometry: Geometry,
        mask: Tensor | ArrayLike | None = None,
        metadata: Mapping[str, Any] | None = None,
    ) -> None:
        samples = _as_samples(samples)
        shape = tuple(samples.shape)
        if shape[-len(geometry.shape) :] != geometry.shape:
            *channels, pulses, frequencies = geometry.shape
            raise InputError(
                f"'samples' has shape {shape} but there are {pulses} positions and {frequencies} frequencies"
                + (f" in each of {channels[0]} channels" if channels else "")
                + f"; it must end in {geometry.shape}"
            )
        if mask is not None:
            mask = _as_mask(mask, shape)
            samples = torch.where(mask.to(samples.device), samples, 0)
        _require_finite(samples, "mark missing samples with 'mask'")
        object.__setattr__(self, "samples", samples)
        object.__setattr__(self, "geometry", geometry)
        object.__setattr__(self, "mask", mask)
        object.__setattr__(self, "metadata", dict(metadata or {}))

    @property
    def present(self) -> Tensor:
        """`mask` in the shape of `samples`, and all true if there is none."""
        return (torch.tensor(True, device="cpu") if self.mask is None else self.mask).expand(self.samples.shape)

    @property
    def resolution(self) -> tuple[float, float]:
        """Metres along x and y: the coarsest pixel spacing that holds the whole band."""
        return self.geometry.resolution

    def channels(self) -> list["PhaseHistory"]:
        """Each channel on its own."""
        if self.samples.ndim == 2:
            return [self]
        count, frequencies = len(self.samples), self.geometry.frequencies
        bands = frequencies.expand(count, -1, -1) if frequencies.ndim == 3 else [frequencies] * count
        geometries = map(Geometry, bands, self.geometry.positions.expand(count, -1, -1))
        return list(map(PhaseHistory, self.samples, geometries, self.present))

    def select(self, pulses: Tensor) -> "PhaseHistory":
        """The pulses that an index or a boolean tensor picks."""
        frequencies = self.geometry.frequencies
        if frequencies.ndim > 1:
            frequencies = frequencies.expand(self.geometry.shape)[..., pulses, :]
        geometry = Geometry(frequencies, self.geometry.positions[..., pulses, :])
        mask = None if self.mask is None else self.mask[..., pulses, :]
        return PhaseHistory(self.samples[..., pulses, :], geometry, mask, self.metadata)


def _as_mask(values: Tensor | ArrayLike, shape: tuple[int, ...]) -> Tensor:
    mask = as_tensor("mask", values).cpu()
    if not ((mask == 0) | (mask == 1)).all():
        raise InputError("'mask' must be boolean: true for the samples present")
    fits = 2 <= mask.ndim <= len(shape) and all(
        m in (1, s) for m, s in zip(mask.shape[::-1], shape[::-1], strict=False)
    )
    if not fits:
        raise InputError(f"'mask' has shape {tuple(mask.shape)} but 'samples' has {shape}; they must match")
    mask = (mask != 0).expand(shape[-mask.ndim :])
    if not mask.flatten(-2).any(-1).all():
        raise InputError("'mask' leaves no samples; it must be true for the samples present")
    return mask


@dataclass(frozen=True, init=False, eq=False)
class ComplexImage:
    """A formed image: `samples` (rows, columns), with a leading axis if there are several channels.

    `spacing` (metres) and `bands` are given along (x, y), that is along columns and then rows.

    >>> ComplexImage(torch.ones(4, 6) * 1j, spacing=0.2, bands=Band(0.8, window="taylor")).grid.shape
    (4, 6)
    """

    samples: Tensor
    spacing: tuple[float, float]
    bands: tuple[Band, Band]
    metadata: Mapping[str, Any]

    def __init__(
        self,
        samples: Tensor | ArrayLike,
        spacing: float | Sequence[float],
        bands: Band | tuple[Band, Band],
        metadata: Mapping[str, Any] | None = None,
    ) -> None:
        samples = _as_samples(samples)
        _require_finite(samples, "set missing pixels to zero")
        object.__setattr__(self, "samples", samples)
        object.__setattr__(self, "spacing", as_metres("spacing", spacing, positive=True))
        object.__setattr__(self, "bands", (bands, bands) if isinstance(bands, Band) else tuple(bands))
        object.__setattr__(self, "metadata", dict(metadata or {}))

    @property
    def grid(self) -> Grid:
        """The image's own pixels, with its middle at the origin."""
        return Grid(self.samples.shape[-2:], self.spacing)

    @property
    def resolution(self) -> tuple[float, float]:
        """Metres along x and y: the coarsest pixel spacing that holds the whole band."""
        return self.spacing[0] / self.bands[0].width, self.spacing[1] / self.bands[1].width


Data = PhaseHistory | ComplexImage
