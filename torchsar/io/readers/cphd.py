"""NGA's Compensated Phase History Data, version 1, in the frequency domain."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchsar.core.errors import InputError, require_extra
from torchsar.data import PhaseHistory
from torchsar.data.header import Header, Provenance, warned
from torchsar.data.pulse_file import Aperture, Block, PulseFile
from torchsar.data.source import loaded
from torchsar.geometry import Geometry
from torchsar.geometry.georeference import GroundPlane
from torchsar.geometry.ranges import RADIANS_PER_METRE_HERTZ
from torchsar.io.decoding.pixels import as_complex, read_window, require_bytes
from torchsar.io.options import ReadOptions
from torchsar.io.readers.sicd import find, text
from torchsar.io.selection import PULSE_KEYS, choose_channels
from torchsar.linalg.complex import phase_shifted

DESCRIPTION = "CPHD"

_SAMPLE_FORMATS = ("CI2", "CI4", "CF8")
_FIXED_WITHIN = 1e-6  # metres
_LARGEST_LOADED = 2**22  # samples


def recognises(head: bytes) -> bool:
    return head.startswith(b"CPHD/")


def read(path: Path, options: ReadOptions) -> PhaseHistory | PulseFile:
    require_extra("sarkit", "formats", "CPHD")
    import sarkit.cphd

    size = path.stat().st_size
    with path.open("rb") as file:
        if not file.peek(8).startswith(b"CPHD/1."):
            raise InputError("only CPHD version 1 is read; convert the file")
        _, blocks = sarkit.cphd.read_file_header(file)
        for block in ("XML", "PVP", "SIGNAL"):
            extent = [blocks.get(f"{block}_BLOCK_{key}", "").strip() for key in ("BYTE_OFFSET", "SIZE")]
            if not all(each.isdecimal() for each in extent):
                raise InputError(f"its header gives no offset or size for the {block} block; the file is damaged")
            require_bytes(sum(map(int, extent)), size, f"the header and the {block} block")
        file.seek(0)
        reader = sarkit.cphd.Reader(file)
        xml = reader.metadata.xmltree
        _refuse_other_models(xml)
        channels = xml.findall("{*}Data/{*}Channel")
        names = [_name(xml, text(channel, "Identifier")) for channel in channels]
        kept = choose_channels(names, options)
        # The standard's phase is SGN · f · ΔTOA, and ΔTOA falls as a scatterer nears the radar.
        sign = options.sign or -int(text(xml, "Global/SGN"))
        start = int(blocks["SIGNAL_BLOCK_BYTE_OFFSET"])
        apertures = tuple(_channel(reader, channels[index], (path, start), sign, options) for index in kept)

    origin = _vector(xml, "SceneCoordinates/IARP/ECF")
    collector = text(xml, "CollectionID/CollectorName")
    header = Header(
        channels=tuple(names[index] for index in kept),
        georeference=GroundPlane(tuple(origin.tolist()), tuple(map(tuple, _axes(xml, origin)[:2].tolist()))),
        provenance=Provenance("CPHD", {"collector": collector}, applied_keys=PULSE_KEYS, sign=sign, has_even_gain=True),
    )
    if "capella" in collector.lower() and options.sign is None:
        doubt = (
            "Capella's files are reported to follow the opposite of the SGN that they declare; if the image is turned "
            f"by 180°, set input.sign={-sign}"
        )
        header = warned(header, doubt)
    if len({aperture.outline.shape[1] for aperture in apertures}) > 1:
        raise InputError(f"its channels differ in their number of samples; choose one of {names} with input.channel")
    source = PulseFile(apertures, header)
    return source if math.prod(source.shape) > _LARGEST_LOADED else loaded(source)


def _refuse_other_models(xml: Any) -> None:
    if text(xml, "Global/DomainType") != "FX":
        raise InputError("time-domain (TOA) signals are not supported; convert the file to the FX domain")
    if find(xml, "Data/SignalCompressionID") is not None:
        raise InputError("compressed signals are not supported; decompress the file")
    if text(xml, "Data/SignalArrayFormat") not in _SAMPLE_FORMATS or int(text(xml, "Global/SGN")) not in (-1, 1):
        raise InputError("its SignalArrayFormat must be CI2, CI4 or CF8, and its SGN +1 or -1")


def _name(xml: Any, identifier: str) -> str:
    for parameters in xml.findall("{*}Channel/{*}Parameters"):
        if text(parameters, "Identifier") == identifier:
            polarization = text(parameters, "Polarization/TxPol") + text(parameters, "Polarization/RcvPol")
            return identifier if polarization == identifier or len(polarization) > 2 else f"{identifier} {polarization}"
    return identifier


def _channel(reader: Any, channel: Any, signals: tuple[Path, int], sign: int, options: ReadOptions) -> Aperture:
    """`signals` is the file, and where its signal block starts."""
    from sarkit.cphd import binary_format_string_to_dtype

    xml, path = reader.metadata.xmltree, signals[0]
    vectors, count = int(text(channel, "NumVectors")), int(text(channel, "NumSamples"))
    dtype = binary_format_string_to_dtype(text(xml, "Data/SignalArrayFormat")).newbyteorder(">")
    start = signals[1] + int(text(channel, "SignalArrayByteOffset"))
    what = f"{vectors} vectors of {count} samples"
    require_bytes(start + vectors * count * dtype.itemsize, path.stat().st_size, what)
    pulses = options.span("pulses", vectors)
    parameters = reader.read_pvps(text(channel, "Identifier"), start_vector=pulses.start, stop_vector=pulses.stop)
    kept = np.flatnonzero(_is_usable(parameters))
    parameters, kept = parameters[kept], kept + pulses.start
    antenna_positions, longer = _track(xml, parameters)
    first, step = (parameters[name].astype(float)[:, None] for name in ("SC0", "SCSS"))

    # Beyond FX1 and FX2 a vector holds only the filters' skirts.
    low, high = ((parameters[name][:, None] - first) / step for name in ("FX1", "FX2"))
    bins = np.arange(max(0, math.ceil(low.min() - 0.5)), min(count, math.floor(high.max() + 0.5) + 1))
    if not len(bins):
        raise InputError("no sample lies between FX1 and FX2")
    has_one_band = not (np.ptp(first) or np.ptp(step))
    is_cut = low.max() - 0.5 > bins[0] or high.min() + 0.5 < bins[-1]
    typical = torch.from_numpy(np.median(first) + np.median(step) * bins)

    def read(rows: slice) -> Block:
        index = kept[rows]
        window = slice(index[0], index[-1] + 1), slice(bins[0], bins[-1] + 1)
        stored = as_complex(read_window(path, start, dtype, (vectors, count), window)[index - index[0]])
        samples = torch.from_numpy(stored.astype(np.complex64))
        if "AmpSF" in (parameters.dtype.names or ()):
            samples *= torch.from_numpy(parameters["AmpSF"][rows, None].astype(np.float32))
        samples = samples.conj_physical() if sign < 0 else samples
        frequencies = typical if has_one_band else torch.from_numpy(first[rows] + step[rows] * bins)
        if np.abs(longer).max() > _FIXED_WITHIN:
            samples = phase_shifted(
                samples, RADIANS_PER_METRE_HERTZ * frequencies * torch.from_numpy(longer[rows, None] / 2)
            )
        present = torch.ones(len(index), 1, dtype=torch.bool, device="cpu")
        if is_cut:
            present = torch.from_numpy((bins >= low[rows] - 0.5) & (bins <= high[rows] + 0.5))
            samples = torch.where(present, samples, 0)
        if not torch.view_as_real(samples).sum().isfinite():
            vector = index[int((~samples.isfinite()).any(1).int().argmax())]
            raise InputError(f"vector {vector} holds NaN or infinite samples, but is not marked empty")
        return Block(samples, present, frequencies)

    return Aperture(Geometry.of_antenna_positions(typical, torch.from_numpy(antenna_positions)), read, has_one_band)


def _is_usable(parameters: np.ndarray) -> np.ndarray:
    """False for a vector that is marked empty, or has no position or no band."""
    usable = np.isfinite([parameters[name] for name in ("TxPos", "RcvPos", "SRPPos")]).all((0, 2))
    usable &= np.isfinite([parameters[name] for name in ("SC0", "SCSS", "FX1", "FX2")]).all(0)
    usable &= (parameters["SC0"] > 0) & (parameters["SCSS"] > 0)
    if "SIGNAL" in (parameters.dtype.names or ()):
        usable &= parameters["SIGNAL"] != 0
    if not usable.any():
        raise InputError("every vector is marked empty or has no position")
    return usable


def _track(xml: Any, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The antennas in the scene's axes, and how much longer the echo's way is from the origin than from SRPPos.

    The phase is zero for an echo from SRPPos, which may move, and must be for one from the origin of x and y.
    """
    origin = _vector(xml, "SceneCoordinates/IARP/ECF")
    pair = np.stack([parameters["TxPos"], parameters["RcvPos"]])
    longer = (np.linalg.norm(pair - origin, axis=-1) - np.linalg.norm(pair - parameters["SRPPos"], axis=-1)).sum(0)
    pair = (pair - origin) @ _axes(xml, origin).T
    return pair.mean(0) if text(xml, "CollectionID/CollectType") == "MONOSTATIC" else np.concatenate(pair, 1), longer


def _axes(xml: Any, reference: np.ndarray) -> np.ndarray:
    """The scene's x, y and z in Earth-centred coordinates: the file's planar axes, or else east, north and up."""
    from sarkit import wgs84

    plane = find(xml, "SceneCoordinates/ReferenceSurface/Planar")
    if plane is None:
        place = wgs84.cartesian_to_geodetic(reference)
        return np.stack([wgs84.east(place), wgs84.north(place), wgs84.up(place)])
    x, y = _vector(plane, "uIAX"), _vector(plane, "uIAY")
    return np.stack([x, y, np.cross(x, y)])


def _vector(xml: Any, path: str) -> np.ndarray:
    return np.array([float(text(xml, f"{path}/{part}")) for part in "XYZ"])
