"""NGA's Compensated Phase History Data, version 1, in the frequency domain."""

from pathlib import Path
from typing import Any

import numpy as np

from torchsar.data import PhaseHistory
from torchsar.errors import InputError, require_extra
from torchsar.formats.combining import stack_apertures
from torchsar.formats.image_file import as_complex, noted, require_bytes
from torchsar.formats.options import ReadOptions
from torchsar.formats.selection import choose_channels
from torchsar.formats.sicd import find, text
from torchsar.geometry import SPEED_OF_LIGHT, Geometry
from torchsar.memory import require_memory

DESCRIPTION = "CPHD"

_SAMPLE_BYTES = {"CI2": 2, "CI4": 4, "CF8": 8}
_FIXED_WITHIN = 1e-4  # metres


def recognises(head: bytes) -> bool:
    return head.startswith(b"CPHD/")


def read(path: Path, options: ReadOptions) -> PhaseHistory:
    require_extra("sarkit", "formats", "CPHD")
    import sarkit.cphd

    size = path.stat().st_size
    with path.open("rb") as file:
        if not file.peek(8).startswith(b"CPHD/1."):
            raise InputError("only CPHD version 1 is read; convert the file")
        _, header = sarkit.cphd.read_file_header(file)
        for block in ("XML", "PVP", "SIGNAL"):
            end = int(header[f"{block}_BLOCK_BYTE_OFFSET"]) + int(header[f"{block}_BLOCK_SIZE"])
            require_bytes(end, size, f"the header and the {block} block")
        file.seek(0)
        reader = sarkit.cphd.Reader(file)
        xml = reader.metadata.xmltree
        _refuse_other_models(xml)
        channels = xml.findall("{*}Data/{*}Channel")
        names = [_name(xml, text(channel, "Identifier")) for channel in channels]
        kept = choose_channels(names, options)
        apertures = [_channel(reader, channels[index], size, options) for index in kept]

    # The standard's phase is SGN · f · ΔTOA, and ΔTOA falls as a scatterer nears the radar.
    metadata: dict[str, Any] = {
        "format": "CPHD",
        "collector": text(xml, "CollectionID/CollectorName"),
        "selected": True,
    }
    metadata |= {"sign": -int(text(xml, "Global/SGN")), "channels": [names[index] for index in kept]}
    if "capella" in metadata["collector"].lower() and options.sign is None:
        doubt = (
            "Capella's files are reported to follow the opposite of the SGN that they declare; if the image is turned "
            f"by 180°, set input.sign={-metadata['sign']}"
        )
        metadata = noted(metadata, doubt, key="warnings")
    if len({aperture.samples.shape[1] for aperture in apertures}) > 1:
        raise InputError(f"its channels differ in their number of samples; choose one of {names} with input.channel")
    return stack_apertures(apertures, metadata)


def _refuse_other_models(xml: Any) -> None:
    if text(xml, "Global/DomainType") != "FX":
        raise InputError("time-domain (TOA) signals are not supported; convert the file to the FX domain")
    if find(xml, "Data/SignalCompressionID") is not None:
        raise InputError("compressed signals are not supported; decompress the file")
    if text(xml, "CollectionID/CollectType") != "MONOSTATIC":
        raise InputError("bistatic collections are not supported")
    if text(xml, "Data/SignalArrayFormat") not in _SAMPLE_BYTES or int(text(xml, "Global/SGN")) not in (-1, 1):
        raise InputError("its SignalArrayFormat must be CI2, CI4 or CF8, and its SGN +1 or -1")


def _name(xml: Any, identifier: str) -> str:
    for parameters in xml.findall("{*}Channel/{*}Parameters"):
        if text(parameters, "Identifier") == identifier:
            polarization = text(parameters, "Polarization/TxPol") + text(parameters, "Polarization/RcvPol")
            return identifier if polarization == identifier or len(polarization) > 2 else f"{identifier} {polarization}"
    return identifier


def _channel(reader: Any, channel: Any, size: int, options: ReadOptions) -> PhaseHistory:
    xml, identifier = reader.metadata.xmltree, text(channel, "Identifier")
    vectors, count = int(text(channel, "NumVectors")), int(text(channel, "NumSamples"))
    row_bytes = count * _SAMPLE_BYTES[text(xml, "Data/SignalArrayFormat")] + int(text(xml, "Data/NumBytesPVP"))
    require_bytes(vectors * row_bytes, size, f"{vectors} vectors of {count} samples")
    pulses = options.span("pulses", vectors)
    what = f"{pulses.stop - pulses.start} vectors of {count} samples"
    require_memory(64 * (pulses.stop - pulses.start) * count, what, "choose fewer with input.pulses or input.channel")

    span = {"start_vector": pulses.start, "stop_vector": pulses.stop}
    parameters, samples = reader.read_pvps(identifier, **span), as_complex(reader.read_signal(identifier, **span))
    if "AmpSF" in parameters.dtype.names:
        samples = samples * parameters["AmpSF"].astype(np.float32)[:, None]
    is_present = parameters["SIGNAL"] != 0 if "SIGNAL" in parameters.dtype.names else np.ones(len(samples), bool)
    is_placed = np.isfinite([parameters[name] for name in ("TxPos", "RcvPos", "SRPPos")]).all((0, 2))
    is_placed &= np.isfinite([parameters[name] for name in ("SC0", "SCSS", "FX1", "FX2")]).all(0) & (
        parameters["SC0"] > 0
    )
    if not (is_placed & is_present).any():
        raise InputError("every vector is marked empty or has no position")
    parameters, samples, present = parameters[is_placed], samples[is_placed], is_present[is_placed, None]
    reference, origin = parameters["SRPPos"], _vector(xml, "SceneCoordinates/IARP/ECF")
    if np.ptp(reference[present[:, 0]], axis=0).max() > _FIXED_WITHIN:
        raise InputError("a moving reference point (SRPPos) is not supported; only spotlight collections are")
    positions = ((parameters["TxPos"] + parameters["RcvPos"]) / 2 - origin) @ _axes(xml, origin).T
    frequencies = parameters["SC0"][:, None] + parameters["SCSS"][:, None] * np.arange(count)

    # The phase is zero for an echo from SRPPos, and must be for one from the origin of x and y.
    ends = np.stack([parameters["TxPos"], parameters["RcvPos"]])
    longer = (np.linalg.norm(ends - origin, axis=-1) - np.linalg.norm(ends - reference, axis=-1)).sum(0)
    if np.abs(longer).max() > _FIXED_WITHIN:
        sign = options.sign or -int(text(xml, "Global/SGN"))
        samples = samples * np.exp(2j * np.pi * sign / SPEED_OF_LIGHT * frequencies * longer[:, None]).astype(
            np.complex64
        )
    # Beyond FX1 and FX2 a vector holds only the filters' skirts.
    margin = parameters["SCSS"][:, None] / 2
    in_band = (frequencies >= parameters["FX1"][:, None] - margin) & (
        frequencies <= parameters["FX2"][:, None] + margin
    )
    used = in_band.any(0)
    return PhaseHistory(samples[:, used], Geometry(frequencies[:, used], positions), (present & in_band)[:, used])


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
