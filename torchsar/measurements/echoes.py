"""Raw stripmap echoes as a measurement."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsar.core.errors import InputError
from torchsar.core.reuse import reused
from torchsar.core.tensors import cast_like, centered_range
from torchsar.data import RawEchoes
from torchsar.data.bands import Band, taper, window_samples
from torchsar.data.raw_echoes import EchoFile
from torchsar.geometry import Grid, StripmapRadar
from torchsar.geometry.stripmap import aperture, doppler_band, lit_pulses, pulses_per_row, row_pulses
from torchsar.linalg import squared_magnitude
from torchsar.linalg.batch import ratio, reciprocal
from torchsar.linalg.circulant import filtered, point_response
from torchsar.linalg.complex import cis, wrap
from torchsar.measurements.base import Generators, Measurement, choose_hidden
from torchsar.measurements.grids import PIXELS_PER_CELL, GridRequest
from torchsar.operators import LinearOperator, Mask
from torchsar.operators.diagonal import Modulation
from torchsar.operators.stripmap import StripmapBlock


def grid_for_echoes(source: EchoFile, request: GridRequest) -> Grid:
    """The record's own scene, or the window of it that was asked for. One far shorter than the aperture skips rows."""
    whole, (dx, dy) = source.radar.grid(*source.shape[-2:]), source.radar.spacing
    cell = aperture(source.radar, whole.center[0]) / source.shape[-2]
    spacing = request.spacing or (dx, dy * max(1, int(cell / PIXELS_PER_CELL)))
    every = max(1, round(spacing[1] / dy))
    if all(map(partial(math.isclose, rel_tol=1e-2), spacing, (dx, dy * every))):  # as rounded as a user types them
        spacing = dx, dy * every
    own, center = (
        Grid((-(-whole.shape[0] // every), whole.shape[1]), spacing, whole.center),
        request.center or whole.center,
    )
    shifts = [round((want - have) / step) for want, have, step in zip(center, own.center, own.spacing, strict=True)]
    if any(2 * abs(shift) > count for shift, count in zip(shifts, own.shape[::-1], strict=True)):
        raise InputError(
            f"grid.center={list(center)} lies outside the scene, which has x from {own.x[0]:.0f} to {own.x[-1]:.0f} m "
            f"and y from {own.y[0]:.0f} to {own.y[-1]:.0f} m"
        )
    center = [have + shift * step for have, shift, step in zip(own.center, shifts, own.spacing, strict=True)]
    return Grid(request.shape or own.shape, own.spacing, center)


@dataclass(frozen=True, eq=False)
class EchoMeasurement(Measurement):
    """The part of a record of `record_pulses` that holds the echoes of `grid`."""

    data: RawEchoes
    record_pulses: int
    chirp: Tensor | None
    """A record shorter than the aperture sees each pixel at a Doppler frequency of its own. Solvers work without that
    phase, so that the band lies in one place throughout the image."""
    unmasked: LinearOperator

    @classmethod
    def of(cls, source: EchoFile, grid: Grid, like: Tensor) -> "EchoMeasurement":
        data, pulses = source.seeing(grid).load(), source.shape[-2]
        radar, shape = data.radar, data.shape[-2:]
        operator: LinearOperator = reused(
            lambda: StripmapBlock(radar, shape, grid), (radar, shape, grid), [], 8 * math.prod(grid.shape)
        )
        is_short = pulses < aperture(radar, float(source.radar.near_range))
        chirp = cast_like(_chirp(source.radar, pulses, grid), like) if is_short else None
        return cls(data, grid, _model(operator, data, chirp), data.samples.to(like), None, pulses, chirp, operator)

    def restore(self, image: Tensor) -> Tensor:
        return image if self.chirp is None else image * self.chirp

    def to_model(self, image: Tensor) -> Tensor:
        return image if self.chirp is None else image * self.chirp.conj()

    def matched(self, window: str = "none") -> Tensor:
        """Towards the ends of the record, which saw less of a scatterer, the image grows darker."""
        image = self.operator.adjoint(self.samples if window == "none" else self._tapered(window))
        if window == "none":
            vars(self)["_adjoint"] = image
        return image * reciprocal(self._echo_samples())

    @property
    def count(self) -> Tensor:
        return cast_like(self.data.present.sum((-2, -1)), self.samples)

    @property
    def intensity_factor(self) -> Tensor:
        with torch.no_grad():
            power = squared_magnitude(point_response(self.operator.normal, self.reference))
            return ratio(power.sum((-2, -1)), power[..., 0, 0])

    @property
    def resolution(self) -> tuple[float, float]:
        in_range, in_azimuth = self.data.resolution
        return in_range, in_azimuth * max(1.0, aperture(self.data.radar, self.grid.center[0]) / self.record_pulses)

    def hide(self, share: float, random: Generators) -> tuple[Measurement, Measurement]:
        pulses = self.data.present.any(-1, keepdim=True)
        pulses = pulses if isinstance(random, Sequence) else pulses.reshape(-1, *pulses.shape[-2:]).any(0)
        hidden = choose_hidden(pulses, share, random)
        return self._with_only(~hidden), self._with_only(hidden)

    def hide_singly(self, share: float, random: np.random.Generator) -> tuple[Measurement, Measurement]:
        hidden = choose_hidden(torch.ones(self.data.shape[-2:], dtype=torch.bool, device="cpu"), share, random)
        return self._with_only(~hidden), self._with_only(hidden)

    def _with_only(self, kept: Tensor) -> "EchoMeasurement":
        data = replace(self.data, mask=self.data.present & kept)
        operator = _model(self.unmasked, data, self.chirp)
        return replace(self, data=data, operator=operator, samples=data.samples.to(self.samples))

    def _echo_samples(self) -> Tensor:
        """How many samples hold each pixel's echo, if the record's ends are ignored."""
        radar, grid = self.data.radar, self.grid
        pulses = (aperture(radar, 1.0) * grid.x).clamp(max=self.record_pulses)
        counts = cast_like(radar.pulse_length * radar.sampling_rate * pulses, self.samples)
        if self.data.mask is None:
            return counts
        present, middle = self.data.mask.sum(-1) / self.data.shape[-1], Grid(1, grid.spacing, grid.center)
        rows = pulses_per_row(radar, grid) * centered_range(grid.shape[0]).long()
        first, end = ((rows + round(each)).clamp(0, present.shape[-1]) for each in lit_pulses(radar, middle))
        totals = pad(present.double().cumsum(-1), (1, 0))
        shares = (totals[..., end] - totals[..., first]) / (end - first).clamp(min=1)
        # Where nearly all is missing, sidelobes from elsewhere would be raised with the gain.
        return counts * cast_like(shares.maximum(present.mean(-1, keepdim=True) / 2), counts)[..., None]

    def _tapered(self, window: str) -> Tensor:
        radar, (pulses, count) = self.data.radar, self.samples.shape[-2:]
        centroid = (radar.doppler_centroid or 0.0) / radar.prf
        bands = Band(doppler_band(radar) / radar.prf, centroid), Band(min(1.0, radar.bandwidth / radar.sampling_rate))
        down, across = (
            replace(band, window=window).response(length) * band.width
            for band, length in zip(bands, (pulses, count), strict=True)
        )
        if self.chirp is None:
            return filtered(self.samples, cast_like(torch.outer(down, across), self.samples))
        down = taper(window_samples(window), torch.linspace(-0.5, 0.5, pulses, device="cpu"))
        samples = self.samples * cast_like(down / down.mean(), self.samples)[:, None]
        return filtered(samples, cast_like(across, samples))

    def _band_middle(self) -> Tensor:
        radar = self.data.radar
        in_range = 4 * math.pi / radar.wavelength * math.sqrt(1 - radar.squint_sine**2)
        in_azimuth = 2 * math.pi * (radar.doppler_centroid or 0.0) / (radar.prf * radar.spacing[1])
        return torch.tensor([in_range, in_azimuth], dtype=torch.float64, device="cpu") * (self.chirp is None)


def _model(unmasked: LinearOperator, data: RawEchoes, chirp: Tensor | None) -> LinearOperator:
    operator = unmasked if data.mask is None else Mask(data.mask) @ unmasked
    return operator if chirp is None else operator @ Modulation(chirp)


def _chirp(radar: StripmapRadar, pulses: int, grid: Grid) -> Tensor:
    """It undoes the phase of each pixel's echo in the middle of the record."""
    ahead = (row_pulses(radar, grid) - pulses / 2) * radar.velocity / radar.prf
    return cis(wrap(4 * math.pi / radar.wavelength * torch.hypot(grid.x, ahead[:, None])))
