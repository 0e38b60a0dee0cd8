"""Apertures as the channels of one phase history."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsar.data.header import Header, common_header
from torchsar.data.phase_history import PhaseHistory
from torchsar.geometry.collection import Geometry


def stack_apertures(apertures: Sequence[PhaseHistory], header: Header | None = None) -> PhaseHistory:
    """Single-channel apertures along a new leading axis. Shorter ones end in masked copies of their last pulse."""
    header = header or common_header([aperture.header for aperture in apertures])
    longest = max(len(aperture.samples) for aperture in apertures)
    slots = torch.arange(longest, device="cpu")
    padded = []
    for aperture in apertures:
        count = len(aperture.samples)
        samples, mask, frequencies, positions = (each[slots.clamp(max=count - 1)] for each in per_pulse(aperture))
        padded.append((samples, mask & (slots < count)[:, None], frequencies, positions))
    samples, mask, frequencies, positions = (torch.stack(each) for each in zip(*padded, strict=True))
    shared = (positions == positions[0]).all() and (frequencies == frequencies[0]).all()
    return assemble(
        samples, mask, frequencies[0] if shared else frequencies, positions[0] if shared else positions, header
    )


def as_channels(apertures: Sequence[PhaseHistory], header: Header) -> PhaseHistory:
    """The apertures stacked, or the only one without a channel axis."""
    if len(apertures) > 1:
        return stack_apertures(apertures, header)
    return replace(apertures[0], header=header, metadata={})


def per_pulse(data: PhaseHistory) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The samples, the mask, the frequencies and the antenna positions, each with a row per pulse."""
    return (
        data.samples,
        data.present,
        data.geometry.frequencies.expand(data.samples.shape),
        data.geometry.antenna_positions,
    )


def assemble(samples: Tensor, mask: Tensor, frequencies: Tensor, positions: Tensor, header: Header) -> PhaseHistory:
    """The inverse of `per_pulse`."""
    first = frequencies.flatten(0, -2)[0]
    geometry = Geometry.of_antenna_positions(first if (frequencies == first).all() else frequencies, positions)
    return PhaseHistory(samples, geometry, None if mask.all() else mask, header=header)
