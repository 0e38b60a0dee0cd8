"""NISAR's single-look complex products, in radar coordinates (RSLC) or on a map (GSLC)."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchsar.core.errors import InputError, unknown
from torchsar.data.header import SLANT_RANGE_AND_AZIMUTH, Axes, Header, Provenance, noted, with_provenance
from torchsar.data.image_file import ImageFile, Unknown
from torchsar.geometry.georeference import Georeference
from torchsar.geometry.ranges import SPEED_OF_LIGHT
from torchsar.io.decoding.hdf5_access import value, window_reader
from torchsar.io.decoding.pixels import as_complex
from torchsar.io.decoding.stated import times, with_stated_bands
from torchsar.io.options import ReadOptions

_PRODUCTS = [f"science/{band}SAR/{kind}" for band in "LS" for kind in ("RSLC/swaths", "SLC/swaths", "GSLC/grids")]
_DERIVED = [f"science/{band}SAR/{kind}" for band in "LS" for kind in ("GCOV", "GUNW", "GOFF", "RIFG", "RUNW", "ROFF")]
_POLARIZATIONS = ("HH", "HV", "VH", "VV", "RH", "RV", "LH", "LV")


def recognises(file: Any) -> bool:
    return any(name in file for name in _PRODUCTS + _DERIVED)


def read(path: Path, file: Any, options: ReadOptions) -> ImageFile:
    if derived := next((name for name in _DERIVED if name in file), None):
        raise InputError(f"a {derived[-4:]} product is multi-looked and has lost the pixels' phase; download the RSLC")
    product = file[next(name for name in _PRODUCTS if name in file)]
    swaths = [
        name for name in ("frequencyA", "frequencyB") if name in product and set(_POLARIZATIONS) & set(product[name])
    ]
    if not swaths:
        raise InputError(f"'{product.name}' holds no frequency with polarizations such as HH")
    name = f"frequency{options.swath.removeprefix('frequency').upper()}" if options.swath else swaths[0]
    if name not in swaths:
        raise unknown("swath", name, swaths)
    swath = product[name]
    polarizations = [each for each in _POLARIZATIONS if each in swath]
    layers = window_reader(path, [swath[each] for each in polarizations])
    spans = _valid_spans(swath, swath[polarizations[0]].shape)

    def pixels(rows: slice, columns: slice) -> np.ndarray:
        values, places = np.stack([as_complex(each) for each in layers(rows, columns)]), np.r_[columns]
        if spans:
            values[:, ~np.any([(places >= each[rows, :1]) & (places <= each[rows, 1:]) for each in spans], 0)] = np.nan
        return values

    others = ", ".join(each for each in swaths if each != name)
    facts = {"swath": name} | ({"other swaths": f"{others}; choose with input.swath"} if others else {})
    header = Header(
        channels=tuple(polarizations), provenance=Provenance("NISAR", facts, applied_keys=frozenset({"swath"}))
    )
    image = ImageFile((len(polarizations), *swath[polarizations[0]].shape), pixels, header)
    return _on_a_map(image, swath) if product.name.endswith("grids") else _in_radar_coordinates(image, swath)


def _valid_spans(swath: Any, shape: tuple[int, ...]) -> list[np.ndarray]:
    """Per sub-swath, each row's first and last valid column. A cut-out may keep a table that no longer fits it."""
    tables = [value(swath, name) for name in swath if str(name).startswith("validSamplesSubSwath")]
    fits = all(np.shape(each) == (shape[0], 2) and each.max() <= shape[1] for each in tables)
    return tables if fits and any((each[:, 1] > each[:, 0]).any() for each in tables) else []


def _on_a_map(image: ImageFile, swath: Any) -> ImageFile:
    dx, dy, x, y = (value(swath, f"{axis}Coordinate{end}") for end in ("Spacing", "s") for axis in "xy")
    code = value(swath, "projection")
    axes = Axes("east", "south" if dy and dy < 0 else "north")
    header = replace(with_provenance(image.header, format="NISAR GSLC"), axes=axes)
    if dx and dy and code and x is not None and y is not None:
        transform = dx, 0.0, float(np.ravel(x)[0]) - dx / 2, 0.0, dy, float(np.ravel(y)[0]) - dy / 2
        header = replace(header, georeference=Georeference(f"EPSG:{int(code)}", transform))
    if not (dx and dy) or code == 4326:  # whose spacing is in degrees
        return replace(image, header=replace(header, has_spacing=False))
    note = "geocoding turns the band, which is modelled as upright; the RSLC gives a sharper result"
    return replace(image, header=noted(header, note), spacing=(abs(dx), abs(dy)))


def _in_radar_coordinates(image: ImageFile, swath: Any) -> ImageFile:
    spacing = value(swath, "slantRangeSpacing"), value(swath, "sceneCenterAlongTrackSpacing")
    widths = (
        times(value(swath, "processedRangeBandwidth"), spacing[0], 2 / SPEED_OF_LIGHT),
        times(value(swath, "processedAzimuthBandwidth"), value(swath.parent, "zeroDopplerTimeSpacing")),
    )
    header = replace(
        image.header, axes=SLANT_RANGE_AND_AZIMUTH, has_spacing=all(spacing), georeference=_control_points(swath)
    )
    image = replace(image, header=header, spacing=spacing if all(spacing) else image.spacing)
    return with_stated_bands(image, widths, doubt=Unknown.IN_DOUBT)


def _control_points(swath: Any) -> Georeference | None:
    """From the geolocation cube, at its height nearest to the ellipsoid."""
    cube = swath.parent.parent.get("metadata/geolocationGrid")
    if cube is None:
        return None
    names = "coordinateX", "coordinateY", "heightAboveEllipsoid", "zeroDopplerTime", "slantRange", "epsg"
    x, y, heights, moments, ranges, code = found = [value(cube, name) for name in names]
    own = value(swath.parent, "zeroDopplerTime"), value(swath, "slantRange")
    if any(each is None for each in (*found, *own)) or min(map(np.size, (moments, ranges, *own))) < 2:
        return None
    level = int(np.abs(heights).argmin())
    rows, columns = (
        (at - axis[0]) / (axis[1] - axis[0]) + 0.5 for at, axis in zip((moments, ranges), own, strict=True)
    )
    down, across = (np.unique(np.linspace(0, len(each) - 1, 20).astype(int)) for each in (rows, columns))
    points = tuple(
        (float(rows[i]), float(columns[j]), float(x[level, i, j]), float(y[level, i, j]), float(heights[level]))
        for i in down
        for j in across
        if np.isfinite(x[level, i, j]) and abs(x[level, i, j]) < 1e9
    )
    return Georeference(f"EPSG:{int(code)}", points=points) if len(points) >= 3 else None
