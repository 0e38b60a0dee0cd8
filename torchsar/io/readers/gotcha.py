"""The AFRL Gotcha data set."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchsar.core.errors import InputError
from torchsar.data import PhaseHistory
from torchsar.data.header import Header, Provenance
from torchsar.geometry import Geometry

_FIELDS = ("fp", "freq", "x", "y", "z")


def recognises(fields: Mapping[str, Any]) -> bool:
    return "fp" in fields


def read(struct: Mapping[str, Any], name: str) -> PhaseHistory:
    """The stored range and autofocus go unused: the plane-wave model needs only the antenna's direction."""
    for field in _FIELDS:
        if field not in struct:
            raise InputError(f"struct 'data' has no field '{field}'; a Gotcha file has {', '.join(_FIELDS)}")
    samples = np.atleast_1d(struct["fp"])
    samples = samples.reshape(len(samples), -1)
    for field, axis in (("freq", 0), ("x", 1), ("y", 1), ("z", 1)):
        if np.size(struct[field]) != samples.shape[axis]:
            raise InputError(
                f"'{field}' has {np.size(struct[field])} entries but 'fp' has {samples.shape[axis]} "
                f"{('rows', 'columns')[axis]}; they must match"
            )
    geometry = Geometry(np.ravel(struct["freq"]), np.stack([np.ravel(struct[axis]) for axis in "xyz"], -1))
    # Only the file's name tells the pass and the polarization.
    words = re.findall(r"(?<![a-z])(pass\d+|[hv]{2})(?![a-z])", name.lower())
    channel = " ".join(word if word.startswith("pass") else word.upper() for word in words)
    return PhaseHistory(samples.T, geometry, header=Header(channels=(channel,), provenance=Provenance("Gotcha")))
