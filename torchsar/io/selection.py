"""Applying the user's choices to what a reader returned."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from torchsar.core.errors import InputError, unknown
from torchsar.core.tensors import as_pair
from torchsar.data import PhaseHistory
from torchsar.data.bands import Band
from torchsar.data.detection import UNITS
from torchsar.data.header import Header, channel_names, noted, warned, why_no_phase, with_provenance
from torchsar.data.image_file import ImageFile, Unknown
from torchsar.data.pulse_file import PulseFile
from torchsar.data.raw_echoes import EchoFile
from torchsar.data.source import Source
from torchsar.data.stacking import as_channels
from torchsar.io.band_estimation.doppler import with_doppler
from torchsar.io.band_estimation.estimating import with_estimates
from torchsar.io.decoding.detected import with_measured_speckle
from torchsar.io.earth.footprint import Footprint, cut_to
from torchsar.io.echo_signs import checked_for_echoes
from torchsar.io.options import ReadOptions
from torchsar.io.raw_echoes import as_echoes, cleaned, without_offset

_BAND_KEYS = ("band_width", "band_center", "band_drift", "band_window")
_IMAGE_KEYS = ("rows", "bounds", "spacing", "kz", *_BAND_KEYS)
_KEYS_OF_OTHERS = {
    "a formed image": ("pulses", "sign"),
    "phase history": (*_IMAGE_KEYS, "columns"),
    "raw echoes": (*_IMAGE_KEYS, "frequencies", "positions", "angles"),
}
_PRODUCT_KEYS = {
    "swath": "Sentinel-1 and NISAR",
    "burst": "Sentinel-1 and COSAR",
    "annotation": "Sentinel-1",
    "doppler_geometry": "NISAR",
}
PULSE_KEYS = frozenset({"pulses", "channel", "sign"})
"""A reader of phase history that stays on disk applies these itself."""


def apply_options(source: Source, options: ReadOptions) -> Source:
    """The chosen part, in torchsar's sign convention and with its band known."""
    if options.describes_stripmap or isinstance(source, EchoFile):
        source = as_echoes(source, options)
    is_image, is_raw = isinstance(source, ImageFile), isinstance(source, EchoFile)
    kind = "a formed image" if is_image else "raw echoes" if is_raw else "phase history"
    for key in _KEYS_OF_OTHERS[kind]:
        if getattr(options, key) is not None:
            raise InputError(f"input.{key} does not apply to {kind}")
    provenance = source.header.provenance
    for key, products in _PRODUCT_KEYS.items():
        if getattr(options, key) is not None and key not in provenance.applied_keys:
            raise InputError(f"input.{key} applies to {products} products only")
    _check_detection(source.header, options)
    if options.channel_axis is not None and "channel_axis" not in provenance.applied_keys:
        raise InputError("input.channel_axis applies to bare arrays only")
    if isinstance(source, EchoFile):
        return _of_echoes(source, options)
    if is_image and options.describes_echoes:
        raise InputError(
            f"input.kind={options.kind or 'phase_history'} and its keys do not apply to a {provenance.format} image; "
            "save the samples as a NumPy, MATLAB or HDF5 array"
        )
    if not is_image and options.kind not in (None, "phase_history") and "kind" not in provenance.applied_keys:
        raise InputError(f"input.kind={options.kind}, but this is {provenance.format} phase history")
    if isinstance(source, PulseFile) or provenance.applied_keys >= PULSE_KEYS:
        return source
    return _of_image(source, options) if isinstance(source, ImageFile) else _of_pulses(source, options)


def _check_detection(header: Header, options: ReadOptions) -> None:
    if header.detection is None:
        if options.parts in UNITS or options.looks is not None:
            key = f"parts={options.parts}" if options.parts in UNITS else "looks"
            raise InputError(f"input.{key} applies to detected images, but these samples are complex; leave it out")
        return
    if options.parts not in (None, header.detection.units):
        raise InputError(f"input.parts={options.parts}, but this product holds {header.detection.units}; leave it out")
    for key in _BAND_KEYS:
        if getattr(options, key) is not None:
            raise InputError(f"input.{key} does not apply: {why_no_phase(header)}")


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


def _channels(shape: Sequence[int], header: Header, options: ReadOptions) -> tuple[list[int], Header]:
    """The channels to keep, and the header that then holds."""
    if len(shape) == 2:
        return choose_channels(header.channels or [header.polarization or "0"], options), header
    names = channel_names(header, shape[0])
    kept = choose_channels(names, options)
    tables = tuple(header.calibration[index] for index in kept) if len(header.calibration) == shape[0] else ()
    return kept, replace(header, channels=tuple(names[index] for index in kept), calibration=tables)


def _of_pulses(data: PhaseHistory, options: ReadOptions) -> PhaseHistory:
    if options.pulses:
        pulses = data.samples.shape[-2]
        data = data.select(torch.arange(pulses, device="cpu")[options.span("pulses", pulses)])
    kept, header = _channels(data.shape, data.header, options)
    if data.samples.ndim == 3 and (len(kept) == 1 or kept != list(range(len(data.samples)))):
        channels = data.channels()
        data = as_channels([channels[index] for index in kept], header)
    sign = options.sign or header.provenance.sign
    samples = data.samples.conj_physical() if sign == -1 else data.samples
    mask = None if data.present.all() else data.mask
    return PhaseHistory(samples, data.geometry, mask, header=with_provenance(header, sign=sign))


def _of_echoes(whole: EchoFile, options: ReadOptions) -> EchoFile:
    kept, header = _channels(whole.shape, whole.header, options)
    echoes = replace(whole, array=cleaned(_with_channels(whole.array, kept), options.sign == -1), header=header)
    echoes = echoes.cut(options.span("pulses", whole.shape[-2]), options.span("columns", whole.shape[-1]))
    return with_doppler(without_offset(echoes))


def _with_channels(image: ImageFile, kept: list[int]) -> ImageFile:
    if len(image.shape) == 2:
        return image
    index, shape = (kept[0], image.shape[1:]) if len(kept) == 1 else (kept, (len(kept), *image.shape[1:]))
    return replace(image, shape=shape, pixels=lambda *window: image.pixels(*window)[index])


def _wavenumbers(kz: list[float], shape: Sequence[int], kept: list[int]) -> tuple[float, ...]:
    """Those of the kept images, from one for each that there is."""
    if len(kz) != (count := shape[0] if len(shape) == 3 else 1):
        raise InputError(
            f"input.kz has {len(kz)} entries but the stack has {count} images; they must match"
            + " (input.channel_axis says along which axis they lie)" * (len(kz) in shape[1:])
        )
    return tuple(kz[index] for index in kept)


def _of_image(whole: ImageFile, options: ReadOptions) -> ImageFile:
    is_bare = not (whole.header.has_spacing or whole.header.georeference or whole.header.axes.azimuth is not None)
    whole = (
        checked_for_echoes(whole) if is_bare and not (options.describes_an_image or whole.header.detection) else whole
    )
    image = whole.cut(options.span("rows", whole.shape[-2]), options.span("columns", whole.shape[-1]))
    if options.bounds is not None:
        image = cut_to(image, Footprint.of_image(image, "input.bounds", options.dem, None), options.bounds)
    kept, header = _channels(image.shape, image.header, options)
    if options.kz is not None:
        header = replace(header, kz=_wavenumbers(options.kz, image.shape, kept))
        if image.header.channels:
            header = noted(
                header, f"input.kz is paired with the images in this order: {', '.join(image.header.channels)}"
            )
    image = replace(_with_channels(image, kept), header=header)

    if header.detection is not None:
        image = with_measured_speckle(
            replace(image, bands=(Band(), Band()), unknown=(Unknown.NOTHING,) * 2), options.looks
        )
        header = image.header
    elif header.kz:  # each pixel is solved alone
        image = replace(image, bands=(Band(), Band()), unknown=(Unknown.NOTHING,) * 2)
    elif image.bands is None or any(image.unknown):
        image, doubts = with_estimates(image)
        header = image.header if options.band_width else warned(image.header, *doubts)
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
        header = with_provenance(header, facts={"band given": ", ".join(given)}, has_estimated_band=False)
    if options.spacing:
        header = replace(header, has_spacing=True)
    spacing = as_pair("spacing", options.spacing) if options.spacing else image.spacing
    return replace(image, bands=(along_x, along_y), spacing=spacing, header=header)
