"""Autofocus of a formed image, through its azimuth spectrum."""

import math
from dataclasses import replace
from itertools import product

import numpy as np
import torch
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.tensors import cast_like
from torchsar.core.tracking import is_tracked
from torchsar.corrections.autofocus import phase_errors
from torchsar.corrections.autofocus.focus import Focus, Mode
from torchsar.corrections.autofocus.phase_errors import Blurred, entropy, interpolated
from torchsar.corrections.autofocus.phase_gradient import phase_gradient
from torchsar.data.bands import Band
from torchsar.data.image_file import ImageFile
from torchsar.geometry import Grid
from torchsar.linalg.complex import cis, wrap
from torchsar.measurements.base import separable_phases
from torchsar.measurements.images import drift_of, without_drift
from torchsar.measurements.settings import MeasurementSettings
from torchsar.measurements.windows import read_tile
from torchsar.operators import Stacked
from torchsar.operators.spectrum import Spectrum

_WHOLE, _PATCH = 768, 512  # pixels a side: an image is looked at whole up to the first, and else in patches
_LOOKED_AT, _USED = 5, 4  # patches a side, and in all
_USABLE_BAND = 0.98


def focus_image(image: ImageFile, settings: MeasurementSettings, mode: Mode) -> tuple[ImageFile, Focus]:
    """The image without its error, still on disk. If the file does not say which axis is azimuth, both are tried."""
    if mode == "track":
        raise InputError("autofocus=track needs phase history, but this is a formed image; use autofocus=true")
    axes = [0, 1] if image.header.axes.azimuth is None else [image.header.axes.azimuth]
    patches = _patches(image, settings.like)
    if mode == "pga" and (patches.requires_grad or is_tracked(patches)):
        raise InputError("autofocus=pga has no gradients; use autofocus=true")
    focus = max((_along(axis, image, patches, mode) for axis in axes), key=lambda each: each.gain)
    return _without(image, focus) if focus.is_applied else image, focus


def _patches(image: ImageFile, like: Tensor) -> Tensor:
    """(patches, channels, rows, columns): the whole, or the parts whose power is most concentrated."""
    spans = []
    for count in image.shape[-2:]:
        side = count if count <= _WHOLE else _PATCH
        firsts = np.linspace(0, count - side, min(_LOOKED_AT, math.ceil(count / side))).astype(int).tolist()
        spans.append([slice(first, first + side) for first in firsts])
    found: list[tuple[float, Tensor]] = []
    for rows, columns in product(*spans):
        part = image.cut(rows, columns).load()
        pixels = without_drift(part, part.samples.to(like))
        if part.bands[0].moves or part.bands[1].moves:  # to the centre of the whole image's band
            pixels = pixels * _ramp_between(image, part.bands, pixels)
        filled = float((pixels != 0).float().mean())
        found.append((float(entropy(pixels.detach())) - math.log(filled) if filled else math.inf, pixels))
        found = sorted(found, key=lambda each: each[0])[:_USED]
    return torch.stack([pixels.reshape(-1, *pixels.shape[-2:]) for _, pixels in found])


def _ramp_between(image: ImageFile, bands: tuple[Band, Band], like: Tensor) -> Tensor:
    assert image.bands is not None
    x, y = (
        2 * math.pi * (whole.center - own.center) * torch.arange(count, dtype=torch.float64, device="cpu")
        for whole, own, count in zip(image.bands, bands, like.shape[::-1], strict=False)
    )
    return separable_phases(x, y, like)


def _along(axis: int, image: ImageFile, patches: Tensor, mode: Mode) -> Focus:
    """`axis` is 0 for x and 1 for y."""
    assert image.bands is not None
    band, grid = image.bands[axis], Grid(patches.shape[-2:], image.spacing)
    # Patches lie side by side in range, since they show different ground; channels lie on top of each other.
    lines = (patches.mT if axis else patches).transpose(0, 1).flatten(1, 2)
    operator, offsets = Stacked(Spectrum(lines.shape[-2:]), len(lines)), band.offsets(lines.shape[-1])
    inside = cast_like((offsets.abs() <= _USABLE_BAND * band.width / 2).double(), lines)
    cells = lines[0].numel() * image.bands[0].width * image.bands[1].width
    blurred = Blurred(operator, operator(lines) * inside[:, None], offsets / band.width, cells)
    if mode == "pga" and len(blurred.order) >= phase_errors.FEWEST_PULSES:
        error = phase_gradient(blurred, offsets + band.center)
        estimate = phase_errors.confirmed(blurred, [(error, len(blurred.order))])
    else:
        estimate = phase_errors.estimate(blurred)
    focus = Focus.of(estimate, grid, estimate.error[offsets.argsort()], axis="y" if axis else "x")
    before, after = (each[: lines.shape[-2] // len(patches)] for each in (focus.before, focus.after))
    return replace(focus, before=before.mT if axis else before, after=after.mT if axis else after)


def _without(image: ImageFile, focus: Focus) -> ImageFile:
    assert image.bands is not None
    axis, error = int(focus.axis == "y"), focus.phase_error
    known = image.bands[axis].offsets(len(error)).sort().values
    along, count = -1 - axis, image.shape[-1 - axis]

    def pixels(*window: slice) -> Tensor:
        spans = [range(size)[part] for size, part in zip(image.shape[-2:], window, strict=True)]
        wanted = spans[along]
        # The blur reaches half a patch at most, and wraps around as the image's model does.
        spans[along] = (
            range(count) if count == len(error) else range(wanted.start - _PATCH // 2, wanted.stop + _PATCH // 2)
        )
        tile = read_tile(image, spans)
        drift = drift_of(tile, tile.grid, tile.samples)
        offsets = tile.bands[axis].offsets(len(spans[along]))
        turns = cis(cast_like(wrap(-interpolated(error, known, offsets)), tile.samples))
        spectrum = torch.fft.fft((tile.samples * drift.conj()).movedim(along, -1))
        sharp = torch.fft.ifft(spectrum * turns).movedim(-1, along) * drift
        sharp = sharp if tile.mask is None else torch.where(tile.mask.to(sharp.device), sharp, torch.nan)
        return sharp.narrow(along, wanted.start - spans[along].start, len(wanted))

    return replace(image, pixels=pixels)
