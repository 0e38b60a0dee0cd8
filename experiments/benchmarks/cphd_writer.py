"""A CPHD of any size, written a block at a time. It has only the fields that torchsar reads."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

import torchsar as ts

_PLACE = (39.78, -84.08, 250.0)
_VECTORS, _SCALARS = ("TxPos", "RcvPos", "SRPPos"), ("FX1", "FX2", "SC0", "SCSS")
_BLOCK, _HEADER = 100, 1024  # pulses, bytes
_STEPS = 1000  # of the stored integers, for a sample of 1


def write_cphd(path: Path, geometry: ts.Geometry, echoes: Callable[[slice], np.ndarray]) -> Path:
    """`echoes` gives the samples of some pulses. x, y and z are east, north and up."""
    from sarkit import wgs84

    origin = wgs84.geodetic_to_cartesian(_PLACE)
    axes = np.stack([f(_PLACE) for f in (wgs84.east, wgs84.north, wgs84.up)])
    (pulses, count), band = geometry.shape, geometry.frequencies.numpy()
    vectors = np.zeros(
        pulses, [*((name, ">f8", 3) for name in _VECTORS), *((name, ">f8") for name in (*_SCALARS, "AmpSF"))]
    )
    antennas = origin + geometry.positions.numpy() @ axes
    values = antennas, antennas, origin, band[0], band[-1], band[0], np.ptp(band) / (count - 1), 1 / _STEPS
    for name, value in zip(vectors.dtype.names or (), values, strict=True):
        vectors[name] = value

    xml = _xml(origin, vectors.dtype, pulses, count).encode()
    sizes, start = {"XML": len(xml), "PVP": vectors.nbytes, "SIGNAL": 4 * pulses * count}, _HEADER
    header = "CPHD/1.1.0\n"
    for name, size in sizes.items():
        header += f"{name}_BLOCK_SIZE := {size}\n{name}_BLOCK_BYTE_OFFSET := {start}\n"
        start += size
    with path.open("wb") as file:
        file.write(f"{header}\f\n".encode().ljust(_HEADER, b"\0") + xml + vectors.tobytes())
        for first in range(0, pulses, _BLOCK):
            file.write((_STEPS * echoes(slice(first, first + _BLOCK))).view(np.float32).round().astype(">i2").tobytes())
    return path


def _xml(origin: np.ndarray, layout: np.dtype, pulses: int, count: int) -> str:
    def tags(**children: object) -> str:
        return "".join(f"<{name}>{value}</{name}>" for name, value in children.items())

    fields = {
        name: tags(Offset=offset // 8, Size=kind.itemsize // 8, Format="X=F8;Y=F8;Z=F8;" if kind.shape else "F8")
        for name, (kind, offset, *_) in (layout.fields or {}).items()
    }
    channel = tags(Identifier="a", NumVectors=pulses, NumSamples=count, SignalArrayByteOffset=0, PVPArrayByteOffset=0)
    content = tags(
        CollectionID=tags(CollectorName="simulation", CollectType="MONOSTATIC"),
        Global=tags(DomainType="FX", SGN=-1),
        SceneCoordinates=tags(IARP=tags(ECF=tags(**dict(zip("XYZ", origin.tolist(), strict=True))))),
        Data=tags(SignalArrayFormat="CI4", NumBytesPVP=layout.itemsize, Channel=channel),
        PVP=tags(**fields),
    )
    return f'<CPHD xmlns="http://api.nsgreg.nga.mil/schema/cphd/1.1.0">{content}</CPHD>'
