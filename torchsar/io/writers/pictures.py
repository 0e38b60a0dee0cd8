"""Pictures with one pixel for each of the image's and no axes. y points up, or north."""

import re
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchsar.data.header import rows_run_south
from torchsar.linalg import matrix_maps, squared_magnitude
from torchsar.linalg.batch import ratio
from torchsar.plotting.scale import Scale
from torchsar.products.polarimetry import Polarimetry
from torchsar.products.view import ResultView

PICTURE = "picture.png"
_MOST_CHANNELS = 16
_COHERENCE_REACH = 3  # pixels
_CROSS_GAIN, _WIDEST_RATIO = 4.0, 20.0  # of a dual-polarized composite: a factor on green, and the dB of full blue


def write_pictures(result: ResultView, folder: Path, scale: Scale) -> None:
    """The first channel as `picture.png`. With several, also each by its name, and a colour composite."""
    names = result.channel_names
    write_grey(result, folder / PICTURE, scale)
    stems = [re.sub(r"[^\w.]+", "-", name).strip("-")[:80] for name in names[:_MOST_CHANNELS]]
    is_ambiguous = len({stem.lower() for stem in stems}) < len(stems)
    for index, stem in enumerate(stems):
        write_grey(result, folder / f"picture-{index if is_ambiguous else stem}.png", scale, index)
    if composite := _composite(result, scale):
        file, colours = composite
        _write_png(folder / file, result, map(colours, result.strips()), scale, colour=True)


def write_grey(result: ResultView, path: Path, scale: Scale, channel: int = 0) -> None:
    """One channel's power, as bright as the matched filter is on `scale`."""
    parts = (result.rows_of("power", rows) for rows in result.strips())
    _write_png(path, result, (each.reshape(-1, *each.shape[-2:])[channel] for each in parts), scale)


def _composite(result: ResultView, scale: Scale) -> tuple[str, Callable[[slice], Tensor]] | None:
    """Its file, and what gives the powers of red, green and blue for some rows."""
    polarimetry, covariance = Polarimetry.of(result.channel_names), result.covariance
    if covariance is None:
        is_quad = polarimetry and polarimetry.mode == "full" and not (result.is_composite or result.header.detection)
        is_quad = is_quad and result.image.is_complex()  # a volume from above has no phase
        return ("pauli.png", partial(_pauli, result, polarimetry)) if polarimetry and is_quad else None
    if polarimetry is None:
        last = len(result.power) - 1
        dates = [0, (last + 1) // 2, last]
        return "composite.png", lambda rows: result.rows_of("power", rows).detach()[dates].movedim(0, -1)

    def colours(rows: slice) -> Tensor:
        powers = matrix_maps.diagonal(polarimetry.matrices(result.rows_of(covariance, rows).detach()))
        if polarimetry.mode == "full":
            return powers[[1, 2, 0]].movedim(0, -1)
        share = (powers[0] / powers[1]).log10() * 10 / _WIDEST_RATIO
        blue = scale.peak / result.intensity_factor * 10 ** ((scale.low + share * (scale.high - scale.low)) / 10)
        return torch.stack([powers[0], powers[1] * (_CROSS_GAIN if polarimetry.cross else 1), blue], -1)

    return "pauli.png" if polarimetry.mode == "full" else "composite.png", colours


def _pauli(result: ResultView, polarimetry: Polarimetry, rows: slice) -> Tensor:
    """The powers of double bounce (HH − VV), volume (HV) and single bounce (HH + VV), as red, green and blue."""
    (hh, vv), cross = map(polarimetry.polarizations.index, ("HH", "VV")), polarimetry.cross
    wider = slice(max(rows.start - _COHERENCE_REACH, 0), rows.stop + _COHERENCE_REACH)
    image, power = (result.rows_of(name, wider).detach().cpu() for name in ("image", "power"))
    image = image.nan_to_num()
    image = image / (image.abs().max() + 1e-30)
    products = torch.stack([(image[hh] * image[vv].conj()).real, *squared_magnitude(image[[hh, vv]])])
    if result.is_mean_power:  # its power has no speckle, and its colours should have little
        products = avg_pool2d(products, 2 * _COHERENCE_REACH + 1, stride=1, padding=_COHERENCE_REACH)
    shared = ratio(products[0], products[1].sqrt() * products[2].sqrt()) * power[hh].sqrt() * power[vv].sqrt()
    both = (power[hh] + power[vv]) / 2
    colours = torch.stack([both - shared, 2 * power[cross].mean(0), both + shared], -1).clamp(min=0)
    colours = colours.masked_fill(power.isnan().any(0)[..., None], torch.nan)
    return colours[rows.start - wider.start : rows.stop - wider.start]


def _write_png(path: Path, result: ResultView, parts: Iterable[Tensor], scale: Scale, colour: bool = False) -> None:
    """From strips of power. The levels wait in a mapped file, which Pillow encodes with no copy if they are grey.

    If pixels are missing, black is theirs alone and transparent, so that they do not pass for shadow.
    """
    with tempfile.TemporaryFile(dir=path.parent) as scratch:
        picture = np.memmap(scratch, np.uint8, "w+", shape=(*result.grid.shape, *[3] * colour))
        by_row = picture if rows_run_south(result.header) else picture[::-1]
        for rows, part in zip(result.strips(), parts, strict=True):
            levels = (255 * scale.brightness(part * result.intensity_factor)).round().clip(min=int(result.has_gaps))
            is_missing = part.isnan().any(-1, keepdim=True) if colour else part.isnan()
            by_row[rows] = np.where(is_missing.cpu(), 0, levels)
        transparent = {"transparency": (0, 0, 0) if colour else 0} if result.has_gaps else {}
        Image.fromarray(picture).save(path, "PNG", compress_level=3, **transparent)
