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
from torchsar.io.decoding.maps import on_map
from torchsar.io.decoding.pixels import as_complex
from torchsar.io.decoding.stated import times, with_stated_bands
from torchsar.io.options import ReadOptions
from torchsar.io.readers.cf_grids import TURNED_BAND
from torchsar.io.readers.nisar_geometry import calibration_of, sensor_of

_PRODUCTS = [f"science/{band}SAR/{kind}" for band in "LS" for kind in ("RSLC/swaths", "SLC/swaths", "GSLC/grids")]
_DERIVED = [f"science/{band}SAR/{kind}" for band in "LS" for kind in ("GCOV", "GUNW", "GOFF", "RIFG", "RUNW", "ROFF")]
_PARAMETERS = "metadata/processingInformation/parameters"
_MOST_POINTS = 48  # along each axis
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
            values[:, ~np.any([(places >= each[rows, :1]) & (places < each[rows, 1:]) for each in spans], 0)] = np.nan
        return values

    others = ", ".join(each for each in swaths if each != name)
    facts = {"swath": name} | ({"other swaths": f"{others}; choose with input.swath"} if others else {})
    calibration = "look-up tables" if "metadata/calibrationInformation/geometry" in product.parent else ""
    provenance = Provenance(
        "NISAR", facts, applied_keys=frozenset({"swath", "doppler_geometry"}), calibration=calibration
    )
    tables = tuple(filter(None, [calibration_of(swath)])) * len(polarizations)
    header = Header(channels=tuple(polarizations), has_spacing=False, calibration=tables, provenance=provenance)
    if not spans and any(str(name).startswith("validSamples") for name in swath):
        header = noted(header, "its table of valid samples is empty or of another size, and is left out")
    image = ImageFile((len(polarizations), *swath[polarizations[0]].shape), pixels, header)
    return _on_a_map(image, swath) if product.name.endswith("grids") else _in_radar_coordinates(image, swath, options)


def _valid_spans(swath: Any, shape: tuple[int, ...]) -> list[np.ndarray]:
    """Per sub-swath, each row's first valid column and the one after its last.

    A cut-out may keep a table that no longer fits it.
    """
    tables = [value(swath, name) for name in swath if str(name).startswith("validSamples")]
    fits = all(np.shape(each) == (shape[0], 2) and each.max() <= shape[1] for each in tables)
    return tables if fits and any((each[:, 1] > each[:, 0]).any() for each in tables) else []


def _on_a_map(image: ImageFile, swath: Any) -> ImageFile:
    dx, dy, x, y = (value(swath, f"{axis}Coordinate{end}") for end in ("Spacing", "s") for axis in "xy")
    code = value(swath, "projection")
    axes = Axes("east", "south" if dy and dy < 0 else "north")
    image = replace(
        image, header=replace(noted(with_provenance(image.header, format="NISAR GSLC"), TURNED_BAND), axes=axes)
    )
    if not (dx and dy):
        return image
    image = image if code == 4326 else image.with_spacing((abs(dx), abs(dy)))
    if not code or x is None or y is None:
        return image
    transform = dx, 0.0, float(np.ravel(x)[0]) - dx / 2, 0.0, dy, float(np.ravel(y)[0]) - dy / 2
    return on_map(image, Georeference(f"EPSG:{int(code)}", transform))


def _in_radar_coordinates(image: ImageFile, swath: Any, options: ReadOptions) -> ImageFile:
    spacing = value(swath, "slantRangeSpacing"), value(swath, "sceneCenterAlongTrackSpacing")
    widths = (
        times(value(swath, "processedRangeBandwidth"), spacing[0], 2 / SPEED_OF_LIGHT),
        times(value(swath, "processedAzimuthBandwidth"), value(swath.parent, "zeroDopplerTimeSpacing")),
    )
    # The mission's RSLC is at zero Doppler. The layout before it kept the processor's geometry.
    is_native = options.doppler_geometry == "native" if options.doppler_geometry else "/SLC/" in swath.name
    heights = _stated_heights(swath.parent.parent)
    sensor = sensor_of(swath, float(np.nanmean(heights)) if np.isfinite(heights).any() else 0.0, is_native)
    image = replace(image, header=replace(image.header, axes=SLANT_RANGE_AND_AZIMUTH, sensor=sensor))
    image = on_map(image.with_spacing(spacing if all(spacing) else None), _control_points(swath))
    if image.header.georeference and not np.isfinite(heights).any():
        image = replace(
            image, header=noted(image.header, "it states no terrain height, so it is placed on the ellipsoid")
        )
    return with_stated_bands(image, widths, doubt=Unknown.IN_DOUBT)


def _control_points(swath: Any) -> Georeference | None:
    """From the geolocation cube, at the height of the terrain that the processor took."""
    product = swath.parent.parent
    if (cube := product.get("metadata/geolocationGrid")) is None:
        return None
    names = "coordinateX", "coordinateY", "heightAboveEllipsoid", "zeroDopplerTime", "slantRange", "epsg"
    x, y, heights, moments, ranges, code = found = [value(cube, name) for name in names]
    own = value(swath.parent, "zeroDopplerTime"), value(swath, "slantRange")
    if any(each is None for each in (*found, *own)) or not code or min(map(np.size, (moments, ranges, *own))) < 2:
        return None
    rows, columns = (
        (at - axis[0]) / (axis[1] - axis[0]) + 0.5 for at, axis in zip((moments, ranges), own, strict=True)
    )
    down, across = (np.unique(np.linspace(0, len(each) - 1, _MOST_POINTS).astype(int)) for each in (rows, columns))
    terrain, levels = _terrain_height(product, moments[down]), np.atleast_1d(heights)
    places = np.stack([x, y], -1)[:, down[:, None], across]
    places = np.where(np.abs(places) < 1e9, places, np.nan)
    if len(levels) > 1:
        upper = np.searchsorted(levels, terrain).clip(1, len(levels) - 1)
        share = ((terrain - levels[upper - 1]) / (levels[upper] - levels[upper - 1]))[:, None, None]
        below, above = (places[each, np.arange(len(down))] for each in (upper - 1, upper))
        places = below + share * (above - below)
    else:
        places, terrain = places[0], np.full(len(down), levels[0])
    places = np.dstack([places, terrain[:, None].repeat(len(across), 1)])
    return Georeference.of_grid(f"EPSG:{int(code)}", rows[down], columns[across], places)


def _terrain_height(product: Any, moments: np.ndarray) -> np.ndarray:
    """At these azimuth times."""
    heights = _stated_heights(product)
    if not (is_known := np.isfinite(heights)).any():
        return np.zeros(len(moments))
    if np.shape(stated := value(product[_PARAMETERS], "zeroDopplerTime")) == heights.shape:
        return np.interp(moments, stated[is_known], heights[is_known])
    return np.full(len(moments), heights[is_known].mean())


def _stated_heights(product: Any) -> np.ndarray:
    return np.array(
        value(product[_PARAMETERS], "referenceTerrainHeight") if _PARAMETERS in product else None, float
    ).ravel()
