"""The part of a phase history that comes from one region: re-centred, filtered and decimated, in blocks of pulses."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsar.core.tensors import typical_step
from torchsar.data import PhaseHistory
from torchsar.data.pulse_file import Aperture, Block, PulseFile, apertures_of
from torchsar.data.source import loaded
from torchsar.data.stacking import as_channels, stack_apertures
from torchsar.geometry import Geometry, Grid
from torchsar.geometry.ranges import RADIANS_PER_METRE_HERTZ, paths_to
from torchsar.linalg.complex import cis, phase_shifted

_STOPBAND = 55.0  # dB
_TRANSITION_STOPBAND = 54.95  # dB: what the transition's width is designed for
_OVERSAMPLING = 1.35
_REACH = 7  # nodes to each side
_LONGEST_REACH = 1 / 24  # of an axis
_NODES_AT_ONCE = 32
_LEAST_COVER = 0.5  # of a node's usual weight; with less, it lies in a gap
_ROUGHEST = 0.03  # the RMS error of a corner's echo, beyond which a track is too rough to be filtered


@cache
def _kaiser_design() -> tuple[float, float]:
    """The window's β, and the product of the filter's length and its transition's width in radians."""
    from scipy.signal import kaiser_beta, kaiserord  # slow to import

    transition = 1e-12  # so narrow that the taps are as good as continuous
    return kaiser_beta(_STOPBAND), (kaiserord(_TRANSITION_STOPBAND, transition / math.pi)[0] - 1) * transition


class LowPass(NamedTuple):
    """A Kaiser filter from any places on an axis to evenly spaced `nodes`. `cutoff` is in radians per unit."""

    nodes: Tensor
    cutoff: float
    reach: float

    @classmethod
    def design(cls, places: Tensor, passband: float, trimmed: bool, least: int = 0) -> "LowPass | None":
        """None if there is nothing to filter away. `trimmed` nodes keep the filter's reach from the axis's ends."""
        step = float(typical_step(places))
        low, high = float(places.min()) - step / 2, float(places.max()) + step / 2
        reach = min((high - low) * _LONGEST_REACH, _REACH * math.pi / (_OVERSAMPLING * passband + 1e-300))
        transition = _kaiser_design()[1] / (2 * reach + 1e-300)
        if not step or (passband + transition) * step >= math.pi:
            return None
        cutoff = passband + transition / 2
        low, high = (low + reach, high - reach) if trimmed else (low, high)
        count = max(least, math.ceil((high - low) * cutoff / math.pi))
        return cls(low + (high - low) * (torch.arange(count).to(places) + 0.5) / count, cutoff, reach)

    def weights(self, lags: Tensor) -> Tensor:
        inside = (1 - (lags / self.reach).square()).clamp(min=0)
        taper = torch.special.i0(_kaiser_design()[0] * inside.sqrt()) - 1  # with no step, far leaks are lower
        return torch.sinc(self.cutoff / math.pi * lags) * taper / 40  # of the order of 1

    def bands(self, places: Tensor) -> list[tuple[slice, Tensor]]:
        """The filter as a banded matrix: for each run of nodes, the places in reach and their weights."""
        runs = []
        for nodes in self.nodes.split(_NODES_AT_ONCE):
            near = ((places > nodes[0] - self.reach) & (places < nodes[-1] + self.reach)).nonzero()[:, 0]
            span = slice(int(near[0]), int(near[-1]) + 1) if len(near) else slice(0, 0)
            runs.append((span, self.weights(places[span, None] - nodes)))
        return runs

    def around(self, places: Tensor) -> tuple[slice, Tensor]:
        """The nodes in reach of some places, and the weights (nodes, places)."""
        first, end = torch.searchsorted(self.nodes, torch.stack([places.min() - self.reach, places.max() + self.reach]))
        return slice(int(first), int(end)), self.weights(self.nodes[first:end, None] - places)


class Region(NamedTuple):
    """A grid's middle, and places around its rim."""

    middle: Tensor
    rim: Tensor
    exact: bool

    @classmethod
    def of(cls, grid: Grid, exact: bool) -> "Region":
        middle = torch.tensor([*grid.center, 0], dtype=torch.float64)
        sides = torch.tensor([-0.5, 0, 0.5]).double()
        return cls(
            middle[None],
            middle + torch.cartesian_prod(sides, sides, sides[1:2]) * middle.new_tensor([*grid.extent, 0]),
            exact,
        )

    def paths(self, antenna_positions: Tensor, places: Tensor) -> Tensor:
        """(pulses, places): how much nearer each is than the scene centre."""
        return paths_to(antenna_positions, places, self.exact)

    def delays(self, antenna_positions: Tensor) -> Tensor:
        """(pulses, places): how much nearer the rim is than the middle."""
        return self.paths(antenna_positions, self.rim) - self.paths(antenna_positions, self.middle)


def narrowed(source: PhaseHistory | PulseFile, grid: Grid, *, exact: bool, trimmed: bool) -> PhaseHistory:
    """Fewer samples that hold the echoes from `grid`, in the same coordinates and under the same model.

    Where samples are missing, each new one is a weighted mean of those that are there. With `trimmed`, the band loses
    its ends, through which bright scatterers elsewhere would still throw their sidelobes into the region.
    """
    apertures = apertures_of(source)
    with torch.device("cpu"):
        region = Region.of(grid, exact)
        across_band = _band_filters(apertures, region, trimmed)
        across_pulses = [
            _pulse_filter(each.outline, region, trimmed) if each.has_one_band or band else None
            for each, band in zip(apertures, across_band, strict=True)
        ]
    if not any([*across_band, *across_pulses]):
        return loaded(source)
    parts = [_narrow(*each, region) for each in zip(apertures, across_band, across_pulses, strict=True)]
    return (stack_apertures if len(source.shape) == 3 else as_channels)(parts, source.header)


def noise_gain(source: Geometry, narrow: Geometry) -> float:
    """The noise power in a narrowed sample over that in an original one: the share of the scene's area that is left."""
    shares = [after / before for after, before in zip(narrow.folding_lengths, source.folding_lengths, strict=True)]
    return math.prod(min(share, 1.0) for share in shares) if narrow.shape[-2:] != source.shape[-2:] else 1.0


def _band_filters(apertures: Sequence[Aperture], region: Region, trimmed: bool) -> Sequence[LowPass | None]:
    """Channels must end up with one number of frequencies."""
    passband = RADIANS_PER_METRE_HERTZ * max(
        float(region.delays(each.outline.antenna_positions).abs().max()) for each in apertures
    )
    filters = [LowPass.design(each.outline.frequencies, passband, trimmed) for each in apertures]
    if not all(filters) or not all(map(_is_stretched_outline, apertures)):
        return [None] * len(apertures)
    most = max(len(each.nodes) for each in filters if each)
    return [LowPass.design(each.outline.frequencies, passband, trimmed, most) for each in apertures]


def _is_stretched_outline(aperture: Aperture) -> bool:
    """Whether the first pulses' frequencies are the outline's, shifted and scaled."""
    if aperture.has_one_band:
        return True
    typical = aperture.outline.frequencies
    own = aperture.read(slice(0, min(16, aperture.outline.shape[0]))).frequencies
    offset, scale = _stretch(own, typical)
    return bool(((offset + scale * typical - own).abs() < 1e-3 * typical_step(typical)).all())


def _stretch(own: Tensor, typical: Tensor) -> tuple[Tensor, Tensor]:
    scale = (own[:, -1:] - own[:, :1]) / (typical[-1] - typical[0])
    return own[:, :1] - scale * typical[0], scale


class _PulseFilter(NamedTuple):
    low_pass: LowPass
    angles: Tensor  # of the pulses, seen from the region
    antenna_positions: Tensor  # at the nodes


def _pulse_filter(outline: Geometry, region: Region, trimmed: bool) -> _PulseFilter | None:
    antenna_positions, highest = outline.antenna_positions, RADIANS_PER_METRE_HERTZ * float(outline.frequencies.max())
    shift = region.middle.repeat(1, antenna_positions.shape[1] // 3) * region.exact
    angles, delays = (
        Geometry.of_antenna_positions(outline.frequencies, antenna_positions - shift).azimuth,
        region.delays(antenna_positions),
    )
    order = angles.argsort()
    some = order[:: max(1, len(order) // 64)]
    if len(some) < 2 or not angles[some].diff().all():
        return None
    passband = highest * float((delays[some].diff(dim=0) / angles[some].diff()[:, None]).abs().max())
    if (low_pass := LowPass.design(angles, passband, trimmed)) is None:
        return None
    nodes = torch.from_numpy(
        np.stack([_extended(low_pass.nodes, angles[order], each) for each in antenna_positions[order].T], 1)
    )

    echoes = torch.cat([cis(highest * delays[order]), torch.ones(len(order), 1)], 1)
    bands = low_pass.bands(angles[order])
    sums = _filtered(echoes.T, bands).T
    is_covered = sums[:, -1].real > 0.95 * sums[:, -1].real.median()
    errors = (sums[:, :-1] / sums[:, -1:] - cis(highest * region.delays(nodes)))[is_covered].abs()
    return _PulseFilter(low_pass, angles, nodes) if errors.median(0).values.max() < _ROUGHEST else None


def _extended(wanted: Tensor, known: Tensor, values: Tensor) -> np.ndarray:
    """Linear interpolation that goes on beyond the ends."""
    slope = (values[-1] - values[0]) / (known[-1] - known[0])
    return np.interp(wanted, known, values - slope * known) + (slope * wanted).numpy()


def _filtered(values: Tensor, bands: list[tuple[slice, Tensor]]) -> Tensor:
    return torch.cat([values[:, span] @ weights.to(values) for span, weights in bands], 1)


def _narrow(aperture: Aperture, band: LowPass | None, pulses: _PulseFilter | None, region: Region) -> PhaseHistory:
    outline = aperture.outline
    to_middle = region.paths(outline.antenna_positions, region.middle)
    bands = band.bands(outline.frequencies) if band else []
    antenna_positions, frequencies = (
        pulses.antenna_positions if pulses else outline.antenna_positions,
        band.nodes if band else outline.frequencies,
    )
    totals: list[Tensor] = []
    for rows, block in aperture.blocks():
        centred = block._replace(samples=_delayed(block.samples, block.frequencies, -to_middle[rows]))
        parts = _across_band(centred, outline.frequencies, band, bands) if band else (centred.samples, block.present)
        if not totals:
            like = block.samples.new_zeros(len(antenna_positions), len(frequencies))
            totals = [like, torch.zeros_like(like.real)]
        nodes, weights = pulses.low_pass.around(pulses.angles[rows]) if pulses else (rows, None)
        for total, part in zip(totals, parts, strict=True):
            total[nodes] += part.to(total) if weights is None else weights.to(total) @ part.to(total)

    sums, cover = totals
    present = cover > _LEAST_COVER * cover[cover > 0.1 * cover.max()][:: 1 + cover.numel() // 2**18 * 2].median()
    samples = _delayed(
        sums / torch.where(present, cover, 1), frequencies, region.paths(antenna_positions, region.middle)
    )
    return PhaseHistory(
        samples, Geometry.of_antenna_positions(frequencies, antenna_positions), None if present.all() else present.cpu()
    )


def _delayed(samples: Tensor, frequencies: Tensor, paths: Tensor) -> Tensor:
    return phase_shifted(samples, RADIANS_PER_METRE_HERTZ * frequencies * paths)


def _across_band(block: Block, typical: Tensor, band: LowPass, bands: list[tuple[slice, Tensor]]) -> Sequence[Tensor]:
    """The filtered samples and their weight, at the nodes."""
    present = block.present.to(block.samples.real)
    if present.shape[1] == 1:
        cover = present * _filtered(present.new_ones(1, len(typical)), bands)
    else:
        cover = _filtered(present, bands)
    parts = _filtered(block.samples, bands), cover
    if block.frequencies.ndim == 1:
        return parts
    # These pulses have bands of their own, so what they gave lies beside the nodes.
    offset, scale = _stretch(block.frequencies, typical)
    step, count = float(band.nodes[1] - band.nodes[0]), len(band.nodes)
    places = ((band.nodes - offset) / scale - band.nodes[0]) / step
    sinc, moved = LowPass(band.nodes, math.pi, _REACH), [torch.zeros_like(each) for each in parts]
    for lag in range(1 - _REACH, 1 + _REACH):
        index = places.floor().long() + lag
        weights = (sinc.weights(index - places) * (index >= 0) * (index < count)).to(cover)
        index = index.clamp(0, count - 1).to(cover.device)
        moved = [total + weights * each.gather(1, index) for total, each in zip(moved, parts, strict=True)]
    return moved
