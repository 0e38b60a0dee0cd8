"""The orbit, the look direction and the tables of NISAR's products."""

import re
from contextlib import suppress
from typing import Any, get_args

import numpy as np

from torchsar.core.errors import InputError
from torchsar.data.calibration import Backscatter, Calibration
from torchsar.geometry.orbit import Orbit, Side
from torchsar.geometry.range_doppler import RangeDoppler
from torchsar.geometry.ranges import SPEED_OF_LIGHT
from torchsar.geometry.table import Table
from torchsar.io.decoding.hdf5_access import value


def orbit_of(group: Any, axis: Any) -> tuple[Orbit, np.ndarray]:
    """The orbit around the times of the dataset `axis`, and those times on the orbit's clock."""
    vectors = [value(group, name) for name in ("time", "position", "velocity")]
    if any(each is None for each in vectors):
        raise InputError(f"'{group.name}' lacks the time, the position or the velocity")
    times = on_clock_of(axis, group["time"])
    return Orbit.through(np.ravel(vectors[0]), vectors[1], vectors[2], times), times


def on_clock_of(times: Any, clock: Any) -> np.ndarray:
    """The seconds in one dataset, from the epoch that the units of another name."""
    ours, theirs = _epoch(times), _epoch(clock)
    shift = 0.0 if ours is None or theirs is None else (ours - theirs) / np.timedelta64(1, "s")
    return np.array(value(times.parent, times.name), float).ravel() + shift


def look_side(product: Any) -> Side:
    """To which side of its track the radar looks."""
    stated = str(value(product.parent.get("identification", product), "lookDirection")).lower()
    if stated not in ("left", "right"):
        raise InputError("it does not state its lookDirection")
    return "left" if stated == "left" else "right"


def sensor_of(swath: Any, height: float, is_native: bool) -> RangeDoppler | None:
    """That of an image in radar coordinates, if the file has all of it."""
    product = swath.parent.parent
    with suppress(InputError, KeyError):
        orbit, times = orbit_of(product["metadata/orbit"], swath.parent["zeroDopplerTime"])
        ranges = np.ravel(value(swath, "slantRange"))
        if min(len(times), len(ranges)) > 1:
            return RangeDoppler(
                orbit=orbit,
                side=look_side(product),
                first_time=float(times[0]),
                line_time=float(times[-1] - times[0]) / (len(times) - 1),
                near_range=float(ranges[0]),
                range_spacing=float(ranges[-1] - ranges[0]) / (len(ranges) - 1),
                height=height,
                closing=_closing_speeds(swath) if is_native else None,
            )
    return None


def _closing_speeds(swath: Any) -> Table | None:
    product = swath.parent.parent
    group = product["metadata/processingInformation/parameters"].get(swath.name.rpartition("/")[2], {})
    carrier = value(swath, "processedCenterFrequency")
    if "dopplerCentroid" not in group or not carrier or not np.any(value(group, "dopplerCentroid")):
        return None
    times, ranges = (_axis(group, name) for name in ("zeroDopplerTime", "slantRange"))
    speeds = np.atleast_2d(value(group, "dopplerCentroid")) * SPEED_OF_LIGHT / (2 * carrier)
    return Table(on_clock_of(times, product["metadata/orbit/time"]), np.ravel(ranges[()]), speeds)


def calibration_of(swath: Any) -> Calibration | None:
    """From the tables over time and range, or over a map."""
    if (group := swath.parent.parent.get("metadata/calibrationInformation/geometry")) is None:
        return None
    is_map = "xCoordinates" in swath
    try:
        axes = []
        for name in ("yCoordinates", "xCoordinates") if is_map else ("zeroDopplerTime", "slantRange"):
            own = _axis(swath, name)
            places = np.ravel(own[()])
            axes.append((on_clock_of(_axis(group, name), own) - places[0]) / (places[1] - places[0]))
        shape = tuple(map(len, axes))
        tables = {kind: np.array(value(group, kind), float).reshape(shape) for kind in get_args(Backscatter)}
        if not all((np.nan_to_num(each) > 0).any() for each in tables.values()):
            raise InputError("they are empty")
        exponent, tables = (
            _to_divisors(tables),
            {kind: each if (each > 0).all() else _filled(each) for kind, each in tables.items()},
        )
        divisors = {kind: Table(axes[0], axes[1], each**exponent) for kind, each in tables.items()}
    except (ValueError, KeyError, IndexError) as error:
        return Calibration({}, doubt=f"its tables are damaged ({error})")
    are_alike = np.array_equal(tables["sigma0"], tables["beta0"])
    return Calibration(divisors, doubt="its tables of sigma0 and beta0 are equal, as placeholders are" * are_alike)


def _to_divisors(tables: dict[str, np.ndarray]) -> float:
    """The exponent that makes them so. The mission's divide amplitudes, but earlier files' multiply intensities."""
    sigma, gamma, beta = (np.nanmedian(tables[kind][tables[kind] > 0]) for kind in ("sigma0", "gamma0", "beta0"))
    are_gains = abs(np.hypot(sigma / beta, sigma / gamma) - 1) < 0.05  # the sine and the cosine of the incidence
    return -0.5 if are_gains else 1.0


def _filled(table: np.ndarray) -> np.ndarray:
    from scipy.ndimage import distance_transform_edt  # slow to import

    return table[*distance_transform_edt(~(table > 0), return_distances=False, return_indices=True)]


def _axis(group: Any, name: str) -> Any:
    """Earlier files keep one for several groups."""
    return group[name] if name in group else group.parent[name]


def _epoch(dataset: Any) -> np.datetime64 | None:
    found = re.search(r"since (\d{4}-\d\d-\d\d)[ T]?([\d:.]*)", str(value(dataset, "units")))
    return None if found is None else np.datetime64(f"{found[1]}T{found[2] or '00'}", "ns")
