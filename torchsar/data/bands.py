"""The spectrum of a formed image: its width, its window, and where its centre lies at each pixel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import torch
from numpy.polynomial import polynomial
from torch import Tensor

from torchsar.core.errors import InputError, unknown

WINDOWS = ("none", "taylor", "hamming", "hann", "blackman")
_WINDOW_SAMPLES = 513
_COSINE_SAMPLES = 129
_BURST_ROWS = 2000  # no burst is longer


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


def kaiser_samples(beta: float) -> tuple[float, ...]:
    """Kaiser's window."""
    return tuple(np.kaiser(_COSINE_SAMPLES, beta).tolist())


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
    bend: tuple[tuple[float, ...], ...] = field(default=(), repr=False)
    """Any further movement: `bend[i][j] · alongⁱ · acrossʲ`, in pixels from the middle."""
    bursts: tuple[tuple[int, "Band"], ...] = field(default=(), repr=False)
    """Along y only: each burst's first row, counted from the middle one, and the band whose centre holds in it."""

    def __post_init__(self) -> None:
        if not (0 < self.width <= 1 and np.isfinite([self.center, self.drift]).all()):
            raise InputError(f"a band needs a width in (0, 1] and a finite centre, got {self.width} and {self.center}")
        weights = np.asarray(self._weights)
        if weights.ndim != 1 or not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
            raise InputError("a band's window must be a list of non-negative weights, not all zero")

    @property
    def _weights(self) -> tuple[float, ...]:
        return window_samples(self.window) if isinstance(self.window, str) else self.window

    @property
    def moves(self) -> bool:
        """Whether the centre is not the same at every pixel."""
        return bool(self.drift or self.bend or self.bursts)

    @property
    def steady(self) -> "Band":
        """This band, held where it is at the middle pixel."""
        return Band(self.width, self.center, self.window)

    @property
    def centers(self) -> np.ndarray:
        """The centre as one polynomial, in the layout of `bend`."""
        bend = np.array(self.bend or [[0.0]], dtype=float)
        terms = np.pad(bend, ((0, int(len(bend) == 1)), (0, 0)))
        terms[:2, 0] += self.center, self.drift
        return terms

    def centered_on(self, centers: np.ndarray) -> "Band":
        """This width and window, around that polynomial."""
        terms = np.pad(centers, ((0, 1), (0, 0))).astype(float)
        center, drift = terms[:2, 0].tolist()
        terms[:2, 0] = 0
        rows, columns = terms.nonzero()
        bend = terms[: rows.max() + 1, : columns.max() + 1].tolist() if len(rows) else []
        return Band(self.width, center, self.window, drift, tuple(map(tuple, bend)))

    def in_bursts(self, bursts: Sequence[tuple[int, "Band"]]) -> "Band":
        """This width and window, with the centres of these bursts. That of the middle row stands for them."""
        middle = next((band for first, band in reversed(bursts) if first <= 0), bursts[0][1])
        return replace(self.centered_on(middle.centers), bursts=tuple(bursts))

    def shifted(self, pixels: int, across: int = 0) -> "Band":
        """The band of a window whose middle lies this many pixels further on, and `across` along the other axis."""
        if self.bursts:
            return self.in_bursts([(first - pixels, band.shifted(pixels, across)) for first, band in self.bursts])
        if not self.bend:
            return replace(self, center=self.center + self.drift * pixels)
        along, aside = map(_recentering, self.centers.shape, (float(pixels), float(across)))
        return self.centered_on(along @ self.centers @ aside.T)

    def offsets(self, count: int) -> Tensor:
        """How far each of `count` FFT bins lies from the band's centre, in cycles per pixel."""
        return (torch.fft.fftfreq(count, dtype=torch.float64, device="cpu") - self.center + 0.5) % 1 - 0.5

    def response(self, count: int) -> Tensor:
        """The gain at each of `count` FFT bins, scaled so that the point spread function has a unit peak."""
        gains = taper(self._weights, self.offsets(count) / self.width)
        if not gains.any():
            raise InputError(f"{count} pixels are too few to hold a band of width {self.width}")
        return gains / gains.mean()


def shifted_bands(bands: Sequence[Band], right: int, down: int) -> tuple[Band, Band]:
    """Both bands of a window whose middle lies this many columns and rows further on."""
    return bands[0].shifted(right, down), bands[1].shifted(down, right)


def carrier_phases(bands: Sequence[Band], x: np.ndarray, y: np.ndarray, rows: int) -> np.ndarray:
    """The phase (y, x) that moves both centres from where they are at the middle pixel, in an image of `rows`.

    `x` and `y` are in pixels from that one. Where the centres have a curl, no phase can follow both, and this one
    leaves half of the difference on each axis.
    """
    along_x, along_y = bands
    if not along_y.bursts:
        return _integral(along_x, along_y, x, y)
    firsts = [first for first, _ in along_y.bursts]
    edges = np.clip([-rows, *firsts[1:], rows], -(rows // 2), rows - rows // 2)
    owners, phases = np.searchsorted(firsts[1:], y + 0.5), np.zeros((len(y), len(x)))
    for owner in np.unique(owners):
        inside, middle = owners == owner, int(edges[owner] + edges[owner + 1]) // 2
        own_x = along_x.shifted(0, middle)
        own_y = along_y.bursts[owner][1].shifted(middle)
        lines = y[inside] - middle
        ramps = (own_x.center - along_x.center) * x + (own_y.center - along_y.center) * lines[:, None]
        phases[inside] = _integral(own_x, own_y, x, lines) + 2 * math.pi * ramps
    return phases


def center_curl(bands: Sequence[Band], shape: Sequence[int]) -> float:
    """The largest curl of the spectral centre over the image, in cycles per pixel². A phase's gradient has none."""
    along_x, along_y = bands
    rows = min(shape[-2], _BURST_ROWS) if along_y.bursts else shape[-2]
    x, y = np.meshgrid(np.linspace(-0.5, 0.5, 5) * shape[-1], np.linspace(-0.5, 0.5, 5) * rows)
    one, other = (polynomial.polyder(band.centers, axis=1) for band in (along_x, along_y))
    return float(np.abs(polynomial.polyval2d(x, y, one) - polynomial.polyval2d(y, x, other)).max())


def _integral(along_x: Band, along_y: Band, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of both centres' movements, along the straight line from the middle pixel."""

    def part(band: Band, along: np.ndarray, across: np.ndarray) -> np.ndarray:
        terms = band.centers / (1 + np.indices(band.centers.shape).sum(0))
        terms[0, 0] = 0
        return along[:, None] * polynomial.polygrid2d(along, across, terms)

    return 2 * math.pi * (part(along_x, x, y).T + part(along_y, y, x))


def _recentering(count: int, by: float) -> np.ndarray:
    """The matrix that takes the coefficients of `p(t)` to those of `p(t + by)`."""
    return np.array([[math.comb(old, new) * by ** max(old - new, 0) for old in range(count)] for new in range(count)])
