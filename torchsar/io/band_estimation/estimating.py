"""Completing the bands of a file from its pixels: which pixels to look at, and where its bursts begin."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
from numpy.polynomial import polynomial

from torchsar.data.bands import Band
from torchsar.data.header import with_provenance
from torchsar.data.image_file import ImageFile, Unknown
from torchsar.io.band_estimation.spectrum import estimate_band, lines_along, local_centers, share_outside

_SIDE = 1536  # pixels
_STRIP = 256  # columns in which bursts are sought
_CHUNK = 256  # rows: far fewer than a burst has
_REACH = 48  # rows on each side of a possible start
_MOST_OUTSIDE = 0.25  # of the energy, beyond a stated band
_MOST_CHANNELS = 16  # that are looked at for their phase
_LEAST_JUMP = 0.07  # cycles per pixel; a shore moves the apparent centre by less


def with_estimates(image: ImageFile) -> tuple[ImageFile, list[str]]:
    """The image with both bands known, and what gave cause for doubt."""
    unknown = (Unknown.ALL, Unknown.ALL) if image.bands is None else image.unknown
    stated = image.bands or (Band(), Band())
    (top, left), pixels = _best_part(image)
    offsets = left + pixels.shape[-1] // 2 - image.shape[-1] // 2, top + pixels.shape[-2] // 2 - image.shape[-2] // 2

    bands, outside = list(stated), [0.0, 0.0]
    for axis, open_parts in enumerate(unknown):
        if open_parts:
            local = stated[axis].shifted(offsets[axis], offsets[1 - axis])
            lines = lines_along(_held(pixels, local, axis), -1 - axis)
            found = estimate_band(lines, local, open_parts)
            is_placed = Unknown.CENTER not in open_parts
            bands[axis] = replace(stated[axis], window=found.window) if is_placed else found.shifted(-offsets[axis])
            outside[axis] = 0.0 if is_placed or Unknown.WIDTH in open_parts else share_outside(lines, found)
    may_have_bursts = Unknown.CENTER in unknown[1] and image.shape[-2] >= 2 * _CHUNK
    if may_have_bursts and _chunk_drift(local_centers(lines_along(pixels, -2))):
        first = left + max(0, pixels.shape[-1] - _STRIP) // 2
        strip = image.cut(slice(None), slice(first, first + min(_STRIP, pixels.shape[-1])))
        if in_bursts := _in_bursts(strip, stated[1], unknown[1]):
            bands[1], outside[1] = in_bursts, 0.0

    words = "estimated from the pixels"
    if any(bands[axis].width == stated[axis].width and Unknown.WIDTH not in unknown[axis] for axis in (0, 1)):
        words = "its width is stated; what the file leaves open is estimated from the pixels"
    if bands[1].bursts:
        starts = ", ".join(str(first + image.shape[-2] // 2) for first, _ in bands[1].bursts)
        words += f", in bursts that start at rows {starts}"
    header = with_provenance(image.header, facts={"band": words}, has_estimated_band=True)
    image = replace(image, header=header, bands=(bands[0], bands[1]), unknown=(Unknown.NOTHING, Unknown.NOTHING))
    return image, _doubts(pixels, outside)


def _doubts(pixels: np.ndarray, outside: Sequence[float]) -> list[str]:
    doubts = [
        f"{share:.0%} of the energy lies outside the stated band in {axis}, and is lost; check input.band_width"
        for axis, share in zip("xy", outside, strict=True)
        if share > _MOST_OUTSIDE
    ]
    channels = pixels.reshape(-1, *pixels.shape[-2:])[:_MOST_CHANNELS, :_CHUNK, :_CHUNK]
    return doubts + list(dict.fromkeys(filter(None, map(_lack_of_phase, channels))))


def _lack_of_phase(pixels: np.ndarray) -> str | None:
    """The doubt, if clutter has one phase but for its sign. A few simulated points may well have."""
    values = pixels[pixels != 0]
    sizes, alignment = np.abs(values), abs(np.exp(2j * np.angle(values)).sum()) / max(len(values), 1)
    if alignment < 0.99 or len(np.unique(sizes)) <= 64 or np.median(sizes) < 0.2 * sizes.mean(dtype=float):
        return None
    if not values.imag.any() and (values.real > 0).all():
        return "its pixels are all real and positive, as if amplitudes were saved as complex"
    zero = [name for name, part in (("imaginary", values.imag), ("real", values.real)) if not part.any()]
    lack = f"its {zero[0]} part is zero" if zero else "its two parts are alike"
    return f"{lack}, as if one part was lost on the way; the result will be mottled and too dark"


def _best_part(image: ImageFile) -> tuple[tuple[int, int], np.ndarray]:
    """The first pixel and the pixels of the middle or, if that is mostly empty, of a fuller part."""
    starts = [
        list(
            dict.fromkeys(
                int(np.clip(count * sixths // 6 - _SIDE // 2, 0, max(0, count - _SIDE))) for sixths in (3, 1, 5)
            )
        )
        for count in image.shape[-2:]
    ]
    best = -1.0
    for top, left in product(*starts):
        pixels = np.nan_to_num(np.asarray(image.cut(slice(top, top + _SIDE), slice(left, left + _SIDE)).whole()))
        if (filled := np.count_nonzero(pixels) / pixels.size) > best:
            best, found = filled, ((top, left), pixels)
        if filled > 0.3:
            break
    return found


def _held(pixels: np.ndarray, band: Band, axis: int) -> np.ndarray:
    """With any stated movement of one axis's centre taken out."""
    if not band.moves:
        return pixels
    along, across = (np.arange(count) - count // 2 for count in (pixels.shape[-1 - axis], pixels.shape[axis - 2]))
    terms = band.centers
    terms[0, 0] = 0
    phases = 2 * np.pi * polynomial.polygrid2d(along, across, polynomial.polyint(terms, axis=0))
    return pixels * np.exp(-1j * (phases if axis else phases.T)).astype(pixels.dtype)


def _chunk_drift(centers: np.ndarray) -> float:
    """The drift that most short runs of rows agree on, whatever jumps lie between them; zero if there is none."""
    if len(centers) < _CHUNK:
        return 0.0
    chunks = np.lib.stride_tricks.sliding_window_view(centers, _CHUNK)[:: _CHUNK // 2]
    tones = np.abs(np.fft.fft(chunks, 64 * _CHUNK)).sum(0) / max(1, np.count_nonzero(chunks))
    return float(np.fft.fftfreq(len(tones))[tones.argmax()]) if tones.max() > max(0.7, 1.3 * tones[0]) else 0.0


def _in_bursts(strip: ImageFile, stated: Band, unknown: Unknown) -> Band | None:
    """The band of TOPS data whose centre jumps back at each burst; None if it never jumps."""
    lines, rows = lines_along(np.asarray(strip.whole()), -2), strip.shape[-2]
    centers = local_centers(lines)
    starts = _jumps(centers * np.exp(-2j * np.pi * _chunk_drift(centers) * np.arange(len(centers))))
    if not starts:
        return None
    spans = list(pairwise([0, *starts, rows]))
    found = [estimate_band(lines[:, first:end][lines[:, first:end].any(1)], stated, unknown) for first, end in spans]
    lengths = [end - first for first, end in spans]
    model = found[int(np.argmax(lengths))]

    def apparent(index: int) -> float:
        """At the middle of a burst, by its correlation: which needs only a few rows, but is biased by the window."""
        first, end = spans[index]
        places = np.arange(first, end - 1) + 0.5 - (first + (end - first) // 2)
        return float(np.angle(centers[first : end - 1] @ np.exp(-2j * np.pi * model.drift * places))) / (2 * np.pi)

    bursts = []
    for index, ((first, end), band) in enumerate(zip(spans, found, strict=True)):
        if abs(band.drift - model.drift) > 0.01 * abs(model.drift) or abs(band.width - model.width) > 0.03:
            band = replace(model, center=model.center + apparent(index) - apparent(int(np.argmax(lengths))))
        bursts.append((first - rows // 2, band.shifted(rows // 2 - first - (end - first) // 2)))
    return model.in_bursts(bursts)


def _jumps(centers: np.ndarray) -> list[int]:
    """The rows at which steady local centres step to another value. Empty rows, as between bursts, are passed over."""
    filled = np.flatnonzero(centers)
    if len(filled) <= 2 * _REACH:
        return []
    means = np.convolve(centers[filled], np.ones(_REACH) / _REACH, "valid")
    before, after = means[:-_REACH], means[_REACH:]
    steps = np.abs(after - before) * (np.minimum(np.abs(before), np.abs(after)) > 0.6)
    starts = []
    while steps.max() > 2 * np.sin(np.pi * _LEAST_JUMP):
        at = int(steps.argmax())
        starts.append(int(filled[at + _REACH - 1] + filled[at + _REACH] + 2) // 2)
        steps[max(0, at - 2 * _REACH) : at + 2 * _REACH] = 0
    return sorted(starts)
