"""The orbit and the look direction of NISAR's products."""

import re
from typing import Any

import numpy as np

from torchsar.core.errors import InputError
from torchsar.geometry.orbit import Orbit, Side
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
    return np.ravel(value(times.parent, times.name)) + shift


def look_side(product: Any) -> Side:
    """To which side of its track the radar looks."""
    stated = str(value(product.parent.get("identification", product), "lookDirection")).lower()
    if stated not in ("left", "right"):
        raise InputError("it does not state its lookDirection")
    return "left" if stated == "left" else "right"


def _epoch(dataset: Any) -> np.datetime64 | None:
    found = re.search(r"since (\d{4}-\d\d-\d\d)[ T]?([\d:.]*)", str(value(dataset, "units")))
    return None if found is None else np.datetime64(f"{found[1]}T{found[2] or '00'}", "ns")
