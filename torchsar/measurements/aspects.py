"""Wide-angle phase history as the responses of a few scatterers."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchsar.core.errors import InputError, ModelWarning
from torchsar.core.memory import require_memory
from torchsar.core.tensors import typical_step
from torchsar.data import PhaseHistory
from torchsar.data.stacking import stack_apertures
from torchsar.geometry import Grid
from torchsar.geometry.collection import azimuths
from torchsar.measurements.base import Generators, Measurement
from torchsar.measurements.grids import grid_for_pulses
from torchsar.measurements.locating import find_scatterers
from torchsar.measurements.settings import MeasurementSettings
from torchsar.operators.aspect import AspectResponses

_GAP = 6  # pulses
_NARROW = 10.0  # degrees; a flash of a plate ten wavelengths long, with its first sidelobes, is this wide


@dataclass(frozen=True, eq=False)
class AspectMeasurement(Measurement):
    """The unknowns are each location's response to each pulse, in azimuth order. `grid` only shows them."""

    data: PhaseHistory
    operator: AspectResponses
    locations: Tensor
    azimuth: Tensor
    composite: Tensor
    """The highest power of the matched filter over the sub-apertures."""

    @classmethod
    def of(
        cls, data: PhaseHistory, settings: MeasurementSettings, locations: Tensor | None, most: int, width: float
    ) -> "AspectMeasurement":
        """Without `locations`, up to `most` are found in the images of sub-apertures of `width` degrees."""
        azimuth, order = azimuths(data.geometry).sort(stable=True)
        data = data.select(order)
        is_measured = data.present.any(-1)
        parts = _subapertures(azimuth, is_measured.reshape(-1, len(order)).all(0), width)
        stacks = [stack_apertures([channel.select(part) for part in parts]) for channel in data.channels()]
        # A wide aperture tells a scatterer from its aliases, so the search may go beyond the unambiguous scene.
        longest = max(data.geometry.folding_lengths)
        extent = (longest, longest) if data.geometry.is_wide else None
        grid = grid_for_pulses(stacks[0].geometry, settings.grid, extent)
        settings.require_room(grid, 6 * len(parts))
        if locations is None:
            strongest = max(data.channels(), key=lambda channel: float(channel.samples.detach().norm()))
            locations = find_scatterers(strongest, parts, grid, most, settings)
            if len(locations) == 0:
                raise InputError("no scatterer stands out of the wide-angle image; give method.locations")
        what = f"a model of {len(locations)} locations"
        require_memory(40 * len(locations) * data.samples.numel(), what, "use fewer")
        _warn_of_gaps(is_measured, azimuth)
        _warn_if_narrow(azimuth)
        composite = torch.stack([settings.on_grid(stack, grid).matched_power.amax(0) for stack in stacks])
        operator, samples = AspectResponses(data.geometry, locations, mask=data.mask), data.samples.to(settings.like)
        composite = composite.reshape(*data.shape[:-2], *grid.shape)
        return cls(data, grid, operator, samples, None, locations, azimuth, composite, seed=settings.seed)

    @property
    def matched_power(self) -> Tensor:
        return self.composite

    @property
    def count(self) -> Tensor:
        return self.data.present.sum((-2, -1)).to(self.samples.device)

    def hide(self, share: float, random: Generators) -> tuple[Measurement, Measurement]:
        """Every pulse has responses of its own, so single samples are hidden and not whole pulses."""
        assert isinstance(random, np.random.Generator)
        hidden = torch.from_numpy(random.random(self.samples.shape[-2:]) < share)
        return self._keeping(~hidden), self._keeping(hidden)

    def restore(self, image: Tensor) -> Tensor:
        return _on_pixels(image, self.locations, self.grid)

    def _keeping(self, kept: Tensor) -> "AspectMeasurement":
        data = replace(self.data, mask=self.data.present & kept)
        operator = AspectResponses(data.geometry, self.locations, mask=data.mask)
        return replace(self, data=data, operator=operator, samples=data.samples.to(self.samples))


def _subapertures(azimuth: Tensor, usable: Tensor, width: float) -> list[Tensor]:
    """The pulses of half-overlapping sub-apertures, so that no flash falls between two."""
    first, span = float(azimuth[0]), float(azimuth[-1] - azimuth[0])
    width = max(width, 4 * float(typical_step(azimuth)))
    count = 1 + max(0, round(2 * (span - width) / width))
    starts = [first + (span - width) * index / max(count - 1, 1) for index in range(count)]
    parts = [((azimuth >= start - 1e-9) & (azimuth <= start + width + 1e-9) & usable) for start in starts]
    return [part.nonzero()[:, 0] for part in (parts if count > 1 else [usable]) if part.any()]


def _warn_if_narrow(azimuth: Tensor) -> None:
    if (span := float(azimuth[-1] - azimuth[0] + typical_step(azimuth))) < 0.999 * _NARROW:
        message = (
            f"the aperture of {span:.2g}° is too narrow to show anisotropy, which takes {_NARROW:g}° or more; what "
            "the responses do within it is mostly the interference of unresolved neighbours"
        )
        warnings.warn(message, ModelWarning, stacklevel=2)


def _warn_of_gaps(is_measured: Tensor, azimuth: Tensor) -> None:
    if (
        len(azimuth) >= _GAP
        and (is_gap := (~is_measured).reshape(-1, len(azimuth)).unfold(1, _GAP, 1).all(2).any(0)).any()
    ):
        where = float(azimuth[int(is_gap.int().argmax())])
        message = f"{_GAP} or more pulses in a row are missing, from {where:.4g}°, so a flash there may be lost"
        warnings.warn(message, ModelWarning, stacklevel=2)


def _on_pixels(responses: Tensor, locations: Tensor, grid: Grid) -> Tensor:
    """Each scatterer's strongest response, on its nearest pixel if it lies on the grid."""
    peaks = responses.take_along_dim(responses.abs().argmax(-1, keepdim=True), -1)[..., 0]
    column, row = (
        ((locations[:, axis] - line[0]) / grid.spacing[axis]).round().long()
        for axis, line in enumerate((grid.x, grid.y))
    )
    inside = (row >= 0) & (row < grid.shape[0]) & (column >= 0) & (column < grid.shape[1])
    index = (row * grid.shape[1] + column)[inside].to(peaks.device)
    image = peaks.new_zeros(*peaks.shape[:-1], grid.shape[0] * grid.shape[1])
    return image.index_add(-1, index, peaks[..., inside]).unflatten(-1, grid.shape)
