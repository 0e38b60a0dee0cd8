"""Applying the user's choices to what a reader returned."""

import re
from collections.abc import Sequence

from torchsar.data import ComplexImage, Data, PhaseHistory
from torchsar.errors import InputError, unknown
from torchsar.formats.combining import stack_apertures
from torchsar.formats.options import ReadOptions


def apply_options(data: Data, options: ReadOptions) -> Data:
    """Convert the sign convention, and keep the chosen channels."""
    if isinstance(data, PhaseHistory) and (options.sign or data.metadata.get("sign", 1)) < 0:
        data = PhaseHistory(data.samples.conj_physical(), data.geometry, data.mask, {**data.metadata, "sign": -1})
    if data.samples.ndim == 2:
        choose_channels([str(data.metadata.get("channel") or data.metadata.get("polarization", 0))], options)
        return data
    names = data.metadata.get("channels") or [str(index) for index in range(len(data.samples))]
    kept = choose_channels(names, options)
    if kept == list(range(len(names))) and len(kept) > 1:
        return data
    metadata = {key: value for key, value in data.metadata.items() if key != "channels"}
    metadata |= {"channel": names[kept[0]]} if len(kept) == 1 else {"channels": [names[index] for index in kept]}
    if isinstance(data, ComplexImage):
        return ComplexImage(data.samples[kept].squeeze(0), data.spacing, data.bands, metadata)
    channels = [data.channels()[index] for index in kept]
    if len(kept) > 1:
        return stack_apertures(channels, metadata)
    return PhaseHistory(
        channels[0].samples, channels[0].geometry, None if data.mask is None else channels[0].mask, metadata
    )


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
