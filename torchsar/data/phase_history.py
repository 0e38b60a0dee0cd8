"""Phase history: echoes by pulse and frequency."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.tracking import is_tracked
from torchsar.data.header import Header, describe
from torchsar.data.samples import as_mask, as_samples, require_finite, with_moved_samples
from torchsar.geometry.collection import Geometry


@dataclass(frozen=True, init=False, eq=False)
class PhaseHistory:
    """Spotlight measurements: `samples` (pulses, frequencies), with a leading axis if there are several channels.

    `mask` is true for the samples present; the others are stored as zero. The `header` decides how the data are
    imaged. `metadata` is only printed, and by default describes the header.

    >>> geometry = Geometry(frequencies=[9.9e9, 10.1e9], positions=[[1e4, 0, 5e3]])
    >>> PhaseHistory([[1j, 2j]], geometry, mask=[[True, False]]).samples.tolist()
    [[1j, 0j]]
    """

    samples: Tensor
    geometry: Geometry
    mask: Tensor | None
    metadata: Mapping[str, Any]
    header: Header

    def __init__(
        self,
        samples: Tensor | ArrayLike,
        geometry: Geometry,
        mask: Tensor | ArrayLike | None = None,
        metadata: Mapping[str, Any] | None = None,
        *,
        header: Header | None = None,
    ) -> None:
        samples = as_samples(samples)
        if any(map(is_tracked, (geometry.frequencies, geometry.positions))):
            raise InputError(
                "a PhaseHistory's geometry gets no gradient; use ts.Measured(Spotlight(geometry, grid), samples)"
            )
        shape = tuple(samples.shape)
        if shape[-len(geometry.shape) :] != geometry.shape:
            *channels, pulses, frequencies = geometry.shape
            raise InputError(
                f"'samples' has shape {shape} but there are {pulses} positions and {frequencies} frequencies"
                + (f" in each of {channels[0]} channels" if channels else "")
                + f"; it must end in {geometry.shape}"
            )
        if mask is not None:
            mask = as_mask(mask, shape)
            if not mask.flatten(-2).any(-1).all():
                raise InputError("'mask' leaves no samples; it must be true for the samples present")
            samples = torch.where(mask.to(samples.device), samples, 0)
        require_finite(samples, "mark missing samples with 'mask'")
        object.__setattr__(self, "samples", samples)
        object.__setattr__(self, "geometry", geometry)
        object.__setattr__(self, "mask", mask)
        object.__setattr__(self, "header", header or Header())
        object.__setattr__(self, "metadata", dict(metadata or describe(self.header, shape)))

    def to(self, *arguments: Any, **keywords: Any) -> "PhaseHistory":
        """With the samples on another device or in another precision, as by `Tensor.to`. The geometry never narrows."""
        return with_moved_samples(self, *arguments, **keywords)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of `samples`."""
        return tuple(self.samples.shape)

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
        geometries = map(Geometry.of_antenna_positions, bands, self.geometry.antenna_positions.expand(count, -1, -1))
        names = [(name,) for name in self.header.channels] if len(self.header.channels) == count else [()] * count
        return [
            PhaseHistory(samples, geometry, mask, header=replace(self.header, channels=name))
            for samples, geometry, mask, name in zip(self.samples, geometries, self.present, names, strict=True)
        ]

    def select(self, pulses: Tensor) -> "PhaseHistory":
        """The pulses that an index or a boolean tensor picks."""
        frequencies = self.geometry.frequencies
        if frequencies.ndim > 1:
            frequencies = frequencies.expand(self.geometry.shape)[..., pulses, :]
        geometry = Geometry.of_antenna_positions(frequencies, self.geometry.antenna_positions[..., pulses, :])
        mask = None if self.mask is None else self.mask[..., pulses, :]
        return replace(self, samples=self.samples[..., pulses, :], geometry=geometry, mask=mask)
