"""AFRL's simulated data domes: the civilian vehicles, the Backhoe dome and the Backhoe 2-D challenge."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchsar.core.errors import InputError
from torchsar.data import PhaseHistory
from torchsar.data.header import Header, Provenance
from torchsar.geometry import Geometry
from torchsar.geometry.ranges import far_field_positions
from torchsar.io.options import ReadOptions

SIGN = -1  # as AFRL's far-field imager takes the data

_POLARIZATIONS = {"hh": "HH", "vv": "VV", "hv": "HV", "vhhv": "HV"}
_ELEVATION = 30.0


def recognises(fields: Mapping[str, Any]) -> bool:
    return "FGHz" in fields


def read(fields: Mapping[str, Any], options: ReadOptions) -> PhaseHistory:
    names = [name for name in fields if name.lower() in _POLARIZATIONS]
    azimuth = fields.get("azim", fields.get("AZ"))
    if not names or azimuth is None:
        raise InputError("a data dome needs 'azim' or 'AZ', and one of 'hh', 'vv', 'hv', 'vhhv', 'HH' and 'VV'")
    wanted = _ELEVATION if options.elevation is None else options.elevation
    azimuth, elevation = np.atleast_2d(*np.broadcast_arrays(azimuth, fields.get("elev", wanted)))
    ring = np.abs(elevation.mean(1) - wanted).argmin()
    frequencies = 1e9 * np.ravel(fields["FGHz"]).astype(float)

    channels = []
    for name in names:
        samples, shape = np.asarray(fields[name]), (len(frequencies), *azimuth.shape)
        if [n for n in samples.shape if n > 1] != [n for n in shape if n > 1]:
            raise InputError(f"'{name}' has shape {samples.shape} but 'FGHz' and the angles call for {shape}")
        channels.append(samples.reshape(shape)[:, ring].T)
    positions = far_field_positions(np.radians(azimuth[ring], dtype=float), np.radians(elevation[ring], dtype=float))
    header = Header(
        channels=tuple(_POLARIZATIONS[name.lower()] for name in names),
        wavefronts="plane",
        provenance=Provenance("AFRL data dome", sign=SIGN),
    )
    return PhaseHistory(np.stack(channels), Geometry(frequencies, positions), header=header)
