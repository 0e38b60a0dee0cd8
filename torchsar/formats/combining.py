"""Several files as one measurement: pieces of an aperture are joined, and channels are stacked."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsar.data import PhaseHistory
from torchsar.errors import InputError
from torchsar.formats.image_file import ImageFile, Source, noted
from torchsar.formats.pulse_file import PulseFile
from torchsar.geometry import Geometry
from torchsar.memory import require_memory

_TOLERANCE = 1e-3
_SAME_CENTER = 0.03  # cycles per pixel


def combine(files: Sequence[Path], parts: Sequence[Source]) -> Source:
    """One measurement from the contents of `files`."""
    if len(parts) == 1:
        return parts[0]
    parts = [loaded(part) if isinstance(part, PulseFile) else part for part in parts]
    for file, part in zip(files, parts, strict=True):
        if type(part) is not type(parts[0]):
            raise InputError(f"{files[0]} and {file} mix phase history with a formed image; give one kind at a time")
    images = [part for part in parts if isinstance(part, ImageFile)]
    if images:
        return _stack_images(files, images)

    assert isinstance(parts[0], PhaseHistory)
    count = parts[0].samples.shape[-1]
    channels: dict[str, list[PhaseHistory]] = {}
    for file, part in zip(files, parts, strict=True):
        assert isinstance(part, PhaseHistory)
        if part.samples.ndim == 3 and len(part.samples) == 1:
            (only,), facts = part.channels(), dict(part.metadata)
            facts["channel"] = facts.pop("channels", [""])[0]
            part = PhaseHistory(only.samples, only.geometry, only.mask, facts)
        if part.samples.ndim != 2:
            raise InputError(f"{file} holds several channels, so it cannot be joined with other files")
        if part.samples.shape[1] != count:
            raise InputError(
                f"{file} has {part.samples.shape[1]} frequencies but {files[0]} has {count}; they must match"
            )
        channels.setdefault(part.metadata.get("channel", ""), []).append(part)
    apertures = [_join(pieces) for pieces in channels.values()]
    if len(apertures) == 1:
        return apertures[0]
    return stack_apertures(apertures, {**_common(parts), "channels": list(channels)})


def loaded(source: PhaseHistory | PulseFile) -> PhaseHistory:
    """In memory."""
    if isinstance(source, PhaseHistory):
        return source
    what = "{} vectors of {} samples".format(*source.shape[-2:])
    remedy = "choose fewer with input.pulses or input.channel"
    require_memory(40 * math.prod(source.shape), what, remedy)
    first, *others = (each.load() for each in source.apertures)
    if others:
        return stack_apertures([first, *others], dict(source.metadata))
    return PhaseHistory(first.samples, first.geometry, first.mask, source.metadata)


def _stack_images(files: Sequence[Path], images: Sequence[ImageFile]) -> ImageFile:
    first, names = images[0], []
    for file, image in zip(files, images, strict=True):
        if (
            image.shape[-2:] != first.shape[-2:]
            or not np.allclose(_scales(image), _scales(first), _TOLERANCE)
            or _is_shifted(image, first)
        ):
            raise InputError(
                f"{file} is {_describe(image)} but {files[0]} is {_describe(first)}; "
                "images read together are channels and must match in size, spacing and band, so give them one at a time"
            )
        own = image.metadata.get("channels") or range(image.shape[0] if len(image.shape) == 3 else 0)
        names += [f"{file.name} {name}" for name in own] or [image.metadata.get("channel") or file.name]

    def pixels(rows: slice, columns: slice) -> np.ndarray:
        parts = [np.asarray(image.pixels(rows, columns)) for image in images]
        return np.concatenate([part.reshape(-1, *part.shape[-2:]) for part in parts])

    if len(set(names)) < len(names):
        names = [f"{name} {index}" for index, name in enumerate(names)]
    metadata = {**_common(images), "channels": names}
    if "place" not in metadata and any("place" in image.metadata for image in images):
        doubt = "these images do not state one place on the map, so the result has none; are they one scene?"
        metadata = noted(metadata, doubt, key="warnings")
    return replace(first, shape=(len(names), *first.shape[-2:]), pixels=pixels, metadata=metadata)


def _scales(image: ImageFile) -> list[float]:
    return [*image.spacing, *([band.width for band in image.bands] if image.bands else [0, 0])]


def _is_shifted(image: ImageFile, other: ImageFile) -> bool:
    pairs = zip(image.bands or (), other.bands or (), strict=False)
    return any(abs((one.center - two.center + 0.5) % 1 - 0.5) > _SAME_CENTER for one, two in pairs)


def _describe(image: ImageFile) -> str:
    return "{}×{} pixels of {:.4g}×{:.4g} m".format(*image.shape[-2:], *image.spacing)


def _join(pieces: Sequence[PhaseHistory]) -> PhaseHistory:
    samples, mask, frequencies, positions = (torch.cat(each) for each in zip(*map(_per_pulse, pieces), strict=True))
    if len(positions.unique(dim=0)) < sum(len(piece.geometry.ends.unique(dim=0)) for piece in pieces):
        raise InputError(
            "the same pulses occur in several files; give each file once, and keep the pass and the polarization "
            "in the names of Gotcha files"
        )
    order = Geometry.of_ends(frequencies, positions).azimuth.argsort(stable=True)
    return _assemble(samples[order], mask[order], frequencies[order], positions[order], _common(pieces))


def stack_apertures(apertures: Sequence[PhaseHistory], metadata: dict[str, Any]) -> PhaseHistory:
    """Single-channel apertures along a new leading axis. Shorter ones end in masked copies of their last pulse."""
    longest = max(len(aperture.samples) for aperture in apertures)
    slots = torch.arange(longest, device="cpu")
    padded = []
    for aperture in apertures:
        count = len(aperture.samples)
        samples, mask, frequencies, positions = (each[slots.clamp(max=count - 1)] for each in _per_pulse(aperture))
        padded.append((samples, mask & (slots < count)[:, None], frequencies, positions))
    samples, mask, frequencies, positions = (torch.stack(each) for each in zip(*padded, strict=True))
    shared = (positions == positions[0]).all() and (frequencies == frequencies[0]).all()
    return _assemble(
        samples, mask, frequencies[0] if shared else frequencies, positions[0] if shared else positions, metadata
    )


def _per_pulse(data: PhaseHistory) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    return data.samples, data.present, data.geometry.frequencies.expand(data.samples.shape), data.geometry.ends


def _assemble(
    samples: Tensor, mask: Tensor, frequencies: Tensor, positions: Tensor, metadata: dict[str, Any]
) -> PhaseHistory:
    first = frequencies.flatten(0, -2)[0]
    geometry = Geometry.of_ends(first if (frequencies == first).all() else frequencies, positions)
    return PhaseHistory(samples, geometry, None if mask.all() else mask, metadata)


def _common(parts: Sequence[Source]) -> dict[str, Any]:
    """The metadata on which all parts agree, and the notes of any."""
    shared = {
        key: value for key, value in parts[0].metadata.items() if all(p.metadata.get(key) == value for p in parts)
    }
    for key in ("notes", "warnings"):
        shared = noted(
            shared | {key: []}, *dict.fromkeys(each for p in parts for each in p.metadata.get(key, ())), key=key
        )
    return {key: value for key, value in shared.items() if value != []}
