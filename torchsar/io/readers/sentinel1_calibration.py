"""Sentinel-1's tables of calibration and of thermal noise."""

from collections.abc import Sequence
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from torchsar.core.errors import InputError
from torchsar.data.calibration import Backscatter, Calibration, NoiseBlock
from torchsar.geometry.table import Table
from torchsar.io.decoding.locations import Location, beside

_TAGS: dict[Backscatter, str] = {"sigma0": "sigmaNought", "gamma0": "gamma", "beta0": "betaNought"}


def calibration_beside(annotation: Location) -> Calibration:
    """A table that is damaged must not keep the pixels from being read, so it is only noted here."""
    tables, noise = (beside(annotation, f"calibration/{kind}-{annotation.name}") for kind in ("calibration", "noise"))
    if tables is None:
        return Calibration({}, doubt=f"calibration/calibration-{annotation.name} is missing")
    try:
        vectors = ElementTree.fromstring(tables.read_bytes()).findall("calibrationVectorList/calibrationVector")
        divisors = {kind: _table(vectors, tag) for kind, tag in _TAGS.items()}
        if not all((each.values > 0).all() for each in divisors.values()):
            raise InputError("they are not all positive")
        if noise is None:
            return Calibration(divisors, doubt="the product lacks its noise table, so the thermal noise stays in")
        return Calibration(divisors, *_noise(ElementTree.fromstring(noise.read_bytes())))
    except (ElementTree.ParseError, ValueError, IndexError) as error:
        return Calibration({}, doubt=f"its tables are damaged ({error})")


def _noise(root: Element) -> tuple[Table, tuple[NoiseBlock, ...]]:
    """Before March 2018 there is one table. Since then, blocks have factors along azimuth."""
    if older := root.findall("noiseVectorList/noiseVector"):
        return _table(older, "noiseLut"), ()
    blocks = []
    for vector in root.findall("noiseAzimuthVectorList/noiseAzimuthVector"):
        rows, columns = (
            (int(vector.findtext(f"first{axis}") or 0), int(vector.findtext(f"last{axis}") or 2**31))
            for axis in ("AzimuthLine", "RangeSample")
        )
        lines, order = np.unique(_numbers(vector, "line"), return_index=True)
        blocks.append(
            NoiseBlock(rows, columns, Table(lines, np.zeros(1), _numbers(vector, "noiseAzimuthLut")[order, None]))
        )
    return _table(root.findall("noiseRangeVectorList/noiseRangeVector"), "noiseRangeLut"), tuple(blocks)


def _table(vectors: Sequence[Element], tag: str) -> Table:
    """Each vector may have columns of its own."""
    lines, order = np.unique([_numbers(each, "line")[0] for each in vectors], return_index=True)
    own = [(_numbers(vectors[at], "pixel"), _numbers(vectors[at], tag)) for at in order]
    columns = np.unique(np.concatenate([pixels for pixels, _ in own]))
    return Table(lines, columns, np.stack([np.interp(columns, *each) for each in own]))


def _numbers(element: Element, tag: str) -> np.ndarray:
    if not (words := (element.findtext(tag) or "").split()):
        raise InputError(f"{element.tag} lacks {tag}")
    return np.array(words, float)
