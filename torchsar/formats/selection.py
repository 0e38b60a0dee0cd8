"""Applying the user's choices to what a reader returned."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from torchsar.bands import Band
from torchsar.data import PhaseHistory
from torchsar.errors import InputError, unknown
from torchsar.formats.combining import stack_apertures
from torchsar.formats.estimating import with_estimates
from torchsar.formats.image_file import ImageFile, Source, noted
from torchsar.formats.options import ReadOptions
from torchsar.formats.pulse_file import PulseFile
from torchsar.geometry import as_pair

_IMAGE_KEYS = ("rows", "columns", "spacing", "band_width", "band_center", "band_drift", "band_window")


def apply_options(source: Source, options: ReadOptions) -> Source:
    """The chosen part, in torchsar's sign convention and with its band known."""
    is_image = isinstance(source, ImageFile)
    for key in ("pulses", "sign") if is_image else _IMAGE_KEYS:
        if getattr(options, key) is not None:
            raise InputError(f"input.{key} does not apply to {'a formed image' if is_image else 'phase history'}")
    kind = source.metadata.get("format", "")
    for key, formats in (
        ("swath", ("Sentinel-1", "NISAR")),
        ("burst", ("Sentinel-1",)),
        ("annotation", ("Sentinel-1",)),
    ):
        if getattr(options, key) is not None and not kind.startswith(formats):
            raise InputError(f"input.{key} applies to {' and '.join(formats)} products only")
    if is_image and options.describes_echoes:
        raise InputError(f"input.frequencies, input.angles and input.positions do not apply to a {kind} image")
    if isinstance(source, PulseFile):  # its reader has chosen already
        return source
    return _of_image(source, options) if isinstance(source, ImageFile) else _of_pulses(source, options)


def choose_channels(names: Sequence[str], options: ReadOptions) -> list[int]:
    """The indices that `options.channel` stands for. A word such as `VV` picks every channel with it in its name."""
    if options.channel is None:
        return list(range(len(names)))
    kept = []
    for choice in options.channel if isinstance(options.channel, list) else [options.channel]:
        if isinstance(choice, int):
            found = [choice] if 0 <= choice < len(names) else []
        else:
            pattern = re.compile(rf"(^|\s){re.escape(choice)}($|\s)", re.IGNORECASE)
            found = [index for index, name in enumerate(names) if pattern.search(name)]
        if not found:
            raise unknown("channel", str(choice), names)
        kept += found
    if not kept:
        raise InputError("input.channel is an empty list; name at least one channel")
    return kept


def _channels(
    shape: Sequence[int], metadata: Mapping[str, Any], options: ReadOptions
) -> tuple[list[int], dict[str, Any]]:
    """The channels to keep, and the metadata that then holds."""
    if len(shape) == 2:
        name = str(metadata.get("channel") or metadata.get("polarization", 0))
        return choose_channels([name], options), dict(metadata)
    names = metadata.get("channels") or [f"channel {index}" for index in range(shape[0])]
    kept = choose_channels(names, options)
    others = {key: value for key, value in metadata.items() if key != "channels"}
    return kept, others | (
        {"channel": names[kept[0]]} if len(kept) == 1 else {"channels": [names[index] for index in kept]}
    )


def _of_pulses(data: PhaseHistory, options: ReadOptions) -> PhaseHistory:
    if data.metadata.get("selected"):  # by the reader
        metadata = {key: value for key, value in data.metadata.items() if key != "selected"}
        return PhaseHistory(data.samples, data.geometry, data.mask, metadata)
    if options.pulses:
        pulses = data.samples.shape[-2]
        data = data.select(torch.arange(pulses, device="cpu")[options.span("pulses", pulses)])
    kept, metadata = _channels(data.samples.shape, data.metadata, options)
    if data.samples.ndim == 3 and (len(kept) == 1 or kept != list(range(len(data.samples)))):
        channels = data.channels()
        data = channels[kept[0]] if len(kept) == 1 else stack_apertures([channels[index] for index in kept], {})
    sign = options.sign or metadata.get("sign", 1)
    samples = data.samples.conj_physical() if sign < 0 else data.samples
    mask = None if data.present.all() else data.mask
    return PhaseHistory(samples, data.geometry, mask, metadata | ({"sign": sign} if options.sign else {}))


def _of_image(whole: ImageFile, options: ReadOptions) -> ImageFile:
    image = whole.cut(options.span("rows", whole.shape[-2]), options.span("columns", whole.shape[-1]))
    kept, metadata = _channels(image.shape, image.metadata, options)
    if len(image.shape) == 3:
        index, pixels = kept[0] if len(kept) == 1 else kept, image.pixels
        shape = image.shape[1:] if len(kept) == 1 else (len(kept), *image.shape[1:])
        image = replace(image, shape=shape, pixels=lambda *window: pixels(*window)[index])

    if image.bands is None or any(image.unknown):
        image, found = with_estimates(image)
        doubts = [] if options.band_width else found["warnings"]
        metadata = noted({**metadata, "band": found["band"]}, *doubts, key="warnings")
    assert image.bands is not None
    given = {
        key: as_pair(key, value)
        for key in ("width", "center", "drift", "window")
        if (value := getattr(options, f"band_{key}")) is not None
    }
    dropped: dict[str, Any] = {"bend": (), "bursts": ()} if {"center", "drift"} & set(given) else {}
    along_x, along_y = (
        Band(**vars(image.bands[axis]) | dropped | {key: pair[axis] for key, pair in given.items()}) for axis in (0, 1)
    )
    if given:
        metadata["band given"] = ", ".join(given)
    if options.spacing:
        metadata.pop("units", None)
    spacing = as_pair("spacing", options.spacing) if options.spacing else image.spacing
    return replace(image, bands=(along_x, along_y), spacing=spacing, metadata=metadata)
