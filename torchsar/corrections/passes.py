"""The passes of a collection as one aperture, which is what resolves height."""

import re
from dataclasses import replace

import torch

from torchsar.data import PhaseHistory
from torchsar.data.header import channel_names
from torchsar.data.stacking import as_channels, assemble, per_pulse

_NUMBERING = re.compile(r"(pass|channel) ?\d+", re.IGNORECASE)


def joined_passes(data: PhaseHistory) -> PhaseHistory:
    """Channels on different tracks are joined, unless their names differ in more than a pass's number."""
    if data.geometry.positions.ndim == 2:
        return data
    groups: dict[str, list[PhaseHistory]] = {}
    for name, each in zip(channel_names(data.header, len(data.samples)), data.channels(), strict=True):
        groups.setdefault(_NUMBERING.sub("", name).strip(), []).append(each)
    tracks = [torch.stack([each.geometry.antenna_positions for each in group]) for group in groups.values()]
    if any(len(each.unique(dim=0)) < len(each) for each in tracks):
        return data
    apertures = []
    for group in groups.values():
        samples, mask, frequencies, positions = (torch.cat(each) for each in zip(*map(per_pulse, group), strict=True))
        apertures.append(assemble(samples, mask, frequencies, positions, data.header))
    return as_channels(apertures, replace(data.header, channels=tuple(filter(None, groups))))
