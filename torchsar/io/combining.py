"""Several files as one measurement: pieces of an aperture are joined, and channels are stacked."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from torchsar.core.errors import InputError
from torchsar.data import PhaseHistory
from torchsar.data.header import common_header, warned
from torchsar.data.image_file import ImageFile, stack_images
from torchsar.data.pulse_file import PulseFile
from torchsar.data.raw_echoes import EchoFile
from torchsar.data.source import Source, loaded
from torchsar.data.stacking import as_channels, assemble, per_pulse
from torchsar.geometry import Geometry

_TOLERANCE = 1e-3
_SAME_CENTER = 0.03  # cycles per pixel


def combine(files: Sequence[Path], parts: Sequence[Source]) -> Source:
    """One measurement from the contents of `files`."""
    if len(parts) == 1:
        return parts[0]
    parts = [loaded(part) if isinstance(part, PulseFile) else part for part in parts]
    for file, part in zip(files, parts, strict=True):
        if isinstance(part, EchoFile):
            raise InputError(f"{file} holds raw echoes, which are not joined with other files; give it alone")
        if (part.header.detection is None) != (parts[0].header.detection is None):
            raise InputError(
                f"{files[0]} and {file} mix complex samples with a detected image; give one kind at a time"
            )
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
            (part,) = part.channels()
        if part.samples.ndim != 2:
            raise InputError(f"{file} holds several channels, so it cannot be joined with other files")
        if part.samples.shape[1] != count:
            raise InputError(
                f"{file} has {part.samples.shape[1]} frequencies but {files[0]} has {count}; they must match"
            )
        channels.setdefault("".join(part.header.channels), []).append(part)
    apertures = [_join(pieces) for pieces in channels.values()]
    header = common_header([part.header for part in parts])
    return as_channels(apertures, replace(header, channels=tuple(channels)) if len(channels) > 1 else header)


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
        if len(image.shape) == 3:
            names += [f"{file.name} {name}" for name in image.header.channels or range(image.shape[0])]
        else:
            names += image.header.channels or [file.name]

    stack = stack_images(images, names)
    if stack.header.georeference is None and any(image.header.georeference for image in images):
        doubt = "these images do not state one place on the map, so the result has none; are they one scene?"
        return replace(stack, header=warned(stack.header, doubt))
    return stack


def _scales(image: ImageFile) -> list[float]:
    return [*image.spacing, *([band.width for band in image.bands] if image.bands else [0, 0])]


def _is_shifted(image: ImageFile, other: ImageFile) -> bool:
    pairs = zip(image.bands or (), other.bands or (), strict=False)
    return any(abs((one.center - two.center + 0.5) % 1 - 0.5) > _SAME_CENTER for one, two in pairs)


def _describe(image: ImageFile) -> str:
    return "{}×{} pixels of {:.4g}×{:.4g} m".format(*image.shape[-2:], *image.spacing)


def _join(pieces: Sequence[PhaseHistory]) -> PhaseHistory:
    samples, mask, frequencies, positions = (torch.cat(each) for each in zip(*map(per_pulse, pieces), strict=True))
    if len(positions.unique(dim=0)) < sum(len(piece.geometry.antenna_positions.unique(dim=0)) for piece in pieces):
        raise InputError(
            "the same pulses occur in several files; give each file once, and keep the pass and the polarization "
            "in the names of Gotcha files"
        )
    order = Geometry.of_antenna_positions(frequencies, positions).azimuth.argsort(stable=True)
    header = common_header([piece.header for piece in pieces])
    return assemble(samples[order], mask[order], frequencies[order], positions[order], header)
