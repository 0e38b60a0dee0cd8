"""The two kinds of measurement: phase history, and a formed complex image."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsar.bands import Band
from torchsar.errors import InputError
from torchsar.geometry import Geometry, Grid, as_metres, as_tensor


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
            if not mask.flatten(-2).any(-1).all():
                raise InputError("'mask' leaves no samples; it must be true for the samples present")
            samples = torch.where(mask.to(samples.device), samples, 0)
        _require_finite(samples, "mark missing samples with 'mask'")
        object.__setattr__(self, "samples", samples)
        object.__setattr__(self, "geometry", geometry)
        object.__setattr__(self, "mask", mask)
        object.__setattr__(self, "metadata", dict(metadata or {}))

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
        geometries = map(Geometry.of_ends, bands, self.geometry.ends.expand(count, -1, -1))
        return list(map(PhaseHistory, self.samples, geometries, self.present))

    def select(self, pulses: Tensor) -> "PhaseHistory":
        """The pulses that an index or a boolean tensor picks."""
        frequencies = self.geometry.frequencies
        if frequencies.ndim > 1:
            frequencies = frequencies.expand(self.geometry.shape)[..., pulses, :]
        geometry = Geometry.of_ends(frequencies, self.geometry.ends[..., pulses, :])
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
    return (mask != 0).expand(shape[-mask.ndim :])


@dataclass(frozen=True, init=False, eq=False)
class ComplexImage:
    """A formed image: `samples` (rows, columns), with a leading axis if there are several channels.

    `spacing` (metres) and `bands` are given along (x, y), that is along columns and then rows. `mask` is true for
    the pixels present; the others are stored as zero, and are NaN in a result.

    >>> ComplexImage(torch.ones(4, 6) * 1j, spacing=0.2, bands=Band(0.8, window="taylor")).grid.shape
    (4, 6)
    """

    samples: Tensor
    spacing: tuple[float, float]
    bands: tuple[Band, Band]
    metadata: Mapping[str, Any]
    mask: Tensor | None = None

    def __init__(
        self,
        samples: Tensor | ArrayLike,
        spacing: float | Sequence[float],
        bands: Band | tuple[Band, Band],
        metadata: Mapping[str, Any] | None = None,
        mask: Tensor | ArrayLike | None = None,
    ) -> None:
        samples = _as_samples(samples)
        if mask is not None:
            mask = _as_mask(mask, tuple(samples.shape))
            samples = torch.where(mask.to(samples.device), samples, 0)
        _require_finite(samples, "mark missing pixels with 'mask'")
        object.__setattr__(self, "mask", mask)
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
