"""Real bands as an image. They are I and Q only if they look so, and detected only if the file or the user says."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import product, zip_longest
from typing import Literal, NamedTuple

import numpy as np

from torchsar.core.errors import InputError
from torchsar.data.detection import UNITS, Units, require_units
from torchsar.data.header import Header, noted, warned
from torchsar.data.image_file import ImageFile
from torchsar.io.decoding.detected import Bands, detected, stated_units
from torchsar.io.decoding.missing import is_fill
from torchsar.io.decoding.pixels import SAY_THE_UNITS, amplitude_only

Parts = Literal["iq", "polar"] | Units

_SAMPLE = 192  # pixels on each side
_FEWEST_VALUES = 64
_MOST_IMBALANCE = 3.0
_NEARLY_ALL = 0.9
_PART_NAMES = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("i", "q"))
_NO_ECHO = re.compile("angle|incidence|elevation|mask", re.IGNORECASE)
_DETECTED = re.compile(r"(sigma|beta|gamma)_?(0|nought)|intens|power|ampl|magn|phase|coher|(?<![a-z])db(?![a-z])")


class _Pair(NamedTuple):
    first: int
    second: int
    offset: float = 0.0
    """Of I and Q in unsigned integers."""
    radians: float | None = None
    """Per unit of the second band, if the pair is amplitude and phase."""
    is_intensity: bool = False
    """Whether the first band is then the amplitude's square."""


def named_pairs(names: Sequence[str]) -> dict[tuple[int, int], str]:
    """The places of I and Q among names such as `i_VV` and `q_VV`, each with what the two names share."""
    labels, pairs = [name.lower() for name in names], {}
    for (index, label), (real, imaginary) in product(enumerate(labels), _PART_NAMES):
        part = re.compile(rf"(?<![a-z]){real}(?![a-z])", re.IGNORECASE)
        if (other := part.sub(imaginary, label)) != label and other in labels:
            pairs[index, labels.index(other)] = part.sub("", names[index]).replace("_", " ").strip(" .-")
    return pairs


def image_of_bands(
    read: Bands,
    shape: Sequence[int],
    parts: Parts | None,
    header: Header,
    names: Sequence[str] = (),
    nodata: float | None = None,
    units: Sequence[str] = (),
) -> ImageFile:
    """Of real bands of `shape` (bands, rows, columns), whose `names` and `units` the file may state."""
    sample, names = _sample(read, shape, nodata), list(names) or [""] * shape[0]

    def as_detected(units: Units, kept: list[int], *notes: str) -> ImageFile:
        require_units(sample[kept], units)
        left = [f"band {index + 1} is no {units}, and is left out" for index in range(shape[0]) if index not in kept]
        told, size = noted(header, *notes, *left), (len(kept), *shape[1:])
        return detected(lambda *window: read(*window)[kept], size, units, told, [names[i] for i in kept], nodata)

    if parts in UNITS:
        kept = [index for index, name in enumerate(names) if not _NO_ECHO.search(name)]
        return as_detected(parts, kept or list(range(shape[0])))
    labels = [f"{name} {unit}" for name, unit in zip_longest(names, units, fillvalue="")]
    stated = list(map(stated_units, labels, sample))
    found = next(filter(None, stated), None)
    has_phase = parts == "polar" or named_pairs(names) or any("pha" in name.lower() for name in names)
    if parts == "iq" and not has_phase and len(sample) > 1 and (all(stated) or _is_negative(sample)):
        raise InputError(f"input.parts=iq, but its bands do not spread around zero as I and Q do. {SAY_THE_UNITS}")
    if found is None or has_phase or parts or _has_unnamed_pair(sample, stated):
        return _paired(read, shape, sample, parts, header, names, nodata)
    kept = [index for index, each in enumerate(stated) if each == found]
    return as_detected(found, kept, f"read as a detected image, input.parts={found}")


def _is_negative(sample: np.ndarray) -> bool:
    return sample.shape[1] >= _FEWEST_VALUES and bool((sample[:2] < 0).mean() > _NEARLY_ALL)


def _has_unnamed_pair(sample: np.ndarray, stated: Sequence[Units | None]) -> bool:
    firsts = [first for first in range(len(sample) - 1) if not any(stated[first : first + 2])]
    pairs = (sample[first : first + 2] for first in firsts)
    return any(_looks_like_iq(two.astype(float) - _offset(two)) for two in pairs)


def _paired(
    read: Bands,
    shape: Sequence[int],
    sample: np.ndarray,
    parts: Parts | None,
    header: Header,
    names: Sequence[str],
    nodata: float | None,
) -> ImageFile:
    """The image whose channels are the pairs among the bands."""
    if shape[0] < 2:
        raise amplitude_only()
    labels = [name.lower() for name in names]
    if parts is None and re.search("amp|mag|intens", labels[0]) and "pha" in labels[1]:
        parts = "polar"
    by_name = {} if parts == "polar" else named_pairs(names)
    pairs = [_Pair(*pair, _offset(sample[list(pair)])) for pair in by_name] or _find_pairs(sample, parts, labels)

    def pixels(rows: slice, columns: slice) -> np.ndarray:
        bands = read(rows, columns)
        channels = np.stack([_joined(bands, pair, nodata) for pair in pairs])
        return channels if len(pairs) > 1 else channels[0]

    unused = sorted(set(range(shape[0])) - {index for pair in pairs for index in pair[:2]})
    notes = [f"band {index + 1} is no part of a pair, and is left out" for index in unused]
    if offset := pairs[0].offset:
        notes.append(f"I and Q are unsigned, and their offset of {offset:g} is taken off")
    if pairs[0].radians:
        size = "intensity" if pairs[0].is_intensity else "amplitude"
        notes.append(f"read as {size} and phase in {'radians' if pairs[0].radians == 1 else 'degrees'}")
    if len(pairs) > 1 and not by_name and not pairs[0].radians:
        notes.append("the bands are taken in the order I, Q, I, Q")
    if parts == "iq" and not pairs[0].offset and sample.shape[1] >= _FEWEST_VALUES and (sample[:2] >= 0).all():
        header = warned(header, f"its bands are never negative, unlike I and Q. {SAY_THE_UNITS}")
    if len(by_name) > 1 and all(by_name.values()):
        header = replace(header, channels=tuple(by_name.values()))
    return ImageFile((*[len(pairs)] * (len(pairs) > 1), *shape[1:]), pixels, noted(header, *notes))


def _joined(bands: np.ndarray, pair: _Pair, nodata: float | None) -> np.ndarray:
    values = np.empty(bands.shape[1:], np.complex128 if bands.dtype.itemsize > 4 else np.complex64)
    values.real, values.imag = bands[pair.first], bands[pair.second]
    missing = is_fill(values, nodata)
    values -= pair.offset * (1 + 1j)
    if pair.radians is not None:
        size = np.sqrt(values.real.clip(0)) if pair.is_intensity else values.real
        values = size * np.exp(1j * pair.radians * values.imag).astype(values.dtype)
    values[missing] = np.nan
    return values


def _sample(read: Bands, shape: Sequence[int], nodata: float | None) -> np.ndarray:
    """(bands, values) from the middle or, if that is empty, from elsewhere."""
    starts = [[max(0, count * eighths // 8 - _SAMPLE // 2) for eighths in (4, 1, 7)] for count in shape[1:]]
    for top, left in product(*starts):
        window = read(slice(top, min(top + _SAMPLE, shape[1])), slice(left, min(left + _SAMPLE, shape[2])))
        values = window.reshape(shape[0], -1)
        is_filled = (values[:2] == values[0]).all(0) & (
            values[0] == values[0, np.argmax(np.abs(np.nan_to_num(values[0])))]
        )
        values = values[:, np.isfinite(values).all(0) & values.any(0) & (values[0] != nodata) & ~is_filled]
        if values.shape[1] >= _FEWEST_VALUES:
            break
    return values


def _find_pairs(sample: np.ndarray, parts: Parts | None, labels: Sequence[str]) -> list[_Pair]:
    if parts == "polar":
        firsts = range(0, len(sample) - 1, 2)
        return [_polar(sample, first)._replace(is_intensity="intens" in labels[first]) for first in firsts]
    if parts == "iq":
        return [_Pair(first, first + 1, _offset(sample[first : first + 2])) for first in range(0, len(sample) - 1, 2)]
    pairs, first = [], 0
    while first + 1 < len(sample):
        two = sample[first : first + 2]
        offset = _offset(two)
        is_pair = not _DETECTED.search(" ".join(labels[first : first + 2])) and _looks_like_iq(
            two.astype(float) - offset
        )
        pairs += [_Pair(first, first + 1, offset)] * is_pair
        first += 1 + is_pair
    if pairs:
        return pairs
    if (sample[0] >= 0).all() and _is_phase(sample[1]):
        raise InputError("its two bands look like amplitude and phase; if they are, set input.parts=polar")
    if all(map(_DETECTED.search, labels)) and not any("phase" in label for label in labels):
        raise amplitude_only(f"Its bands are {', '.join(labels)}. {SAY_THE_UNITS}")
    if (sample >= 0).all():
        raise amplitude_only(
            f"Its {len(sample)} bands are never negative. {SAY_THE_UNITS}; "
            "if they are I and Q with no offset, or amplitude and phase, set input.parts=iq or input.parts=polar"
        )
    raise InputError(
        f"its real bands do not look like I and Q, which spread alike around zero. {SAY_THE_UNITS}; "
        "if they are I and Q, or amplitude and phase, set input.parts=iq or input.parts=polar"
    )


def _offset(two: np.ndarray) -> float:
    """Half of an unsigned type's range, if both bands lie evenly around it and do not follow each other."""
    if two.dtype.kind != "u" or two.shape[1] < _FEWEST_VALUES:
        return 0.0
    middle = 2.0 ** (8 * two.dtype.itemsize - 1)
    centred = two - middle
    is_centred = (np.abs(centred.mean(1)) < 0.1 * centred.std(1) + 1).all()
    return middle if is_centred and abs((centred[0] * centred[1]).mean()) < 0.3 * centred.std(1).prod() else 0.0


def _looks_like_iq(two: np.ndarray) -> bool:
    if two.shape[1] < _FEWEST_VALUES:  # a few points on an empty ground, or a tiny image
        return not (two.shape[1] > 8 and (two[0] >= 0).all() and two[1].any())
    sizes = np.sqrt((two**2).mean(1))
    if not sizes[1]:  # a simulated image may be real
        return bool((two[0] < 0).any())
    negative = (two < 0).mean(1)
    is_balanced = sizes.max() < _MOST_IMBALANCE * sizes.min() or abs(np.corrcoef(np.abs(two))[0, 1]) > 0.9
    return bool(is_balanced and ((negative > 0.15) & (negative < 0.85)).all() and not any(map(_is_phase, two)))


def _is_phase(values: np.ndarray) -> bool:
    """Whether they spread evenly over one turn, in radians or degrees."""
    span = float(values.max()) - float(values.min())
    is_turn = any(0.95 * turn < span < 1.001 * turn for turn in (2 * math.pi, 360))
    return is_turn and abs(float(values.std()) * math.sqrt(12) / span - 1) < 0.15


def _polar(sample: np.ndarray, first: int) -> _Pair:
    amplitude, phase = sample[first : first + 2].astype(float)
    if (amplitude < 0).any():
        raise InputError("input.parts=polar takes amplitude and then phase, but the first band has negative values")
    highest = np.abs(phase).max(initial=0)
    if highest > 360.001:
        raise InputError(f"input.parts=polar takes a phase in radians or degrees, but this one reaches {highest:g}")
    return _Pair(first, first + 1, radians=1.0 if highest < 2.001 * math.pi else math.pi / 180)
