"""Writers of CPHD and SICD files, through sarkit."""

import copy
import datetime
from pathlib import Path

import lxml.etree
import numpy as np
import sarkit.cphd
import sarkit.sicd
from sarkit import wgs84

from tests.helpers import LIGHT
from torchsar.io.decoding.pixels import quiet

PLACE = np.array([39.78, -84.08, 250.0])
VECTORS = ("TxPos", "TxVel", "RcvPos", "RcvVel", "SRPPos")
SCALARS = (
    "TxTime",
    "RcvTime",
    "AmpSF",
    "aFDOP",
    "aFRR1",
    "aFRR2",
    "FX1",
    "FX2",
    "TOA1",
    "TOA2",
    "TDTropoSRP",
    "SC0",
    "SCSS",
)


def write_cphd(path, data, sign=-1, sample_format="CF8", edit=lambda root, parameters: None):
    """Single-channel phase history on evenly spaced frequencies, with the scene's axes east, north and up."""
    origin, axes = (
        wgs84.geodetic_to_cartesian(PLACE),
        np.stack([wgs84.east(PLACE), wgs84.north(PLACE), wgs84.up(PLACE)]),
    )
    samples = data.samples.numpy() if sign < 0 else data.samples.numpy().conj()
    (pulses, count), (low, high) = samples.shape, data.geometry.frequencies[[0, -1]].tolist()
    step, positions, times = (
        (high - low) / (count - 1),
        origin + data.geometry.positions.numpy() @ axes,
        np.arange(pulses) / 100,
    )
    delay, half_swath = 2 * np.linalg.norm(positions - origin, axis=1) / LIGHT, 0.5 / step / 1.25

    layout, offset = {}, 0
    for name in VECTORS + SCALARS:
        size = 3 if name in VECTORS else 1
        layout[name] = {
            "Offset": offset,
            "Size": size,
            "dtype": np.dtype(("f8", (3,))) if size == 3 else np.dtype("f8"),
        }
        offset += size
    corners = np.array([[-40, -40], [-40, 40], [40, 40], [40, -40]])
    xml = lxml.etree.Element("{http://api.nsgreg.nga.mil/schema/cphd/1.1.0}CPHD")
    root = sarkit.cphd.ElementWrapper(xml)
    root["CollectionID"] = {
        **{"CollectorName": "test", "CoreName": "test", "CollectType": "MONOSTATIC"},
        **{"RadarMode": {"ModeType": "SPOTLIGHT"}, "Classification": "UNCLASSIFIED", "ReleaseInfo": "UNRESTRICTED"},
    }
    root["Global"] = {
        "DomainType": "FX",
        "SGN": sign,
        "Timeline": {"CollectionStart": datetime.datetime(2020, 1, 1), "TxTime1": 0.0, "TxTime2": times[-1]},
        "FxBand": {"FxMin": low, "FxMax": high},
        "TOASwath": {"TOAMin": -half_swath, "TOAMax": half_swath},
    }
    root["SceneCoordinates"] = {
        "EarthModel": "WGS_84",
        "IARP": {"ECF": origin, "LLH": PLACE},
        "ReferenceSurface": {"Planar": {"uIAX": axes[0], "uIAY": axes[1]}},
        "ImageArea": {"X1Y1": corners[0], "X2Y2": corners[2]},
        "ImageAreaCornerPoints": wgs84.cartesian_to_geodetic(origin + corners @ axes[:2])[:, :2],
        "ImageGrid": {
            "IARPLocation": [39.5, 39.5],
            "IAXExtent": {"LineSpacing": 1.0, "FirstLine": 0, "NumLines": 80},
            "IAYExtent": {"SampleSpacing": 1.0, "FirstSample": 0, "NumSamples": 80},
        },
    }
    channel = {
        "Identifier": "a",
        "NumVectors": pulses,
        "NumSamples": count,
        "SignalArrayByteOffset": 0,
        "PVPArrayByteOffset": 0,
    }
    root["Data"] = {
        **{"SignalArrayFormat": sample_format, "NumBytesPVP": 8 * offset, "NumCPHDChannels": 1},
        **{"Channel": [channel], "NumSupportArrays": 0},
    }
    facts = {
        **{"Identifier": "a", "RefVectorIndex": pulses // 2, "FXFixed": True, "TOAFixed": True, "SRPFixed": True},
        **{"Polarization": {"TxPol": "H", "RcvPol": "H"}, "FxC": (low + high) / 2, "FxBW": high - low},
        **{"TOASaved": 2 * half_swath, "DwellTimes": {"CODId": "a", "DwellId": "a"}},
    }
    root["Channel"] = {
        "RefChId": "a",
        "FXFixedCPHD": True,
        "TOAFixedCPHD": True,
        "SRPFixedCPHD": True,
        "Parameters": [facts],
    }
    root["PVP"] = layout
    root["Dwell"] = {
        **{"NumCODTimes": 1, "CODTime": [{"Identifier": "a", "CODTimePoly": [[times[-1] / 2]]}]},
        **{"NumDwellTimes": 1, "DwellTime": [{"Identifier": "a", "DwellTimePoly": [[0.9 * times[-1]]]}]},
    }

    tree = xml.getroottree()
    parameters, velocities = np.zeros(pulses, sarkit.cphd.get_pvp_dtype(tree)), np.gradient(positions, times, axis=0)
    closing = np.einsum("ij,ij->i", velocities, positions - origin) / np.linalg.norm(positions - origin, axis=1)
    scales = np.abs(samples).max(1) / {"CI2": 127, "CI4": 32767, "CF8": 1}[sample_format]
    travel = velocities * delay[:, None] / 2
    values = (positions - travel, velocities, positions + travel, velocities, origin, times, times + delay, scales)
    values += (-2 * closing / LIGHT, 0, 0, low, high, -half_swath, half_swath, 0, low, step)
    for name, value in zip(VECTORS + SCALARS, values, strict=True):
        parameters[name] = value
    root["ReferenceGeometry"] = sarkit.cphd.compute_reference_geometry(tree, parameters)
    edit(root, parameters)

    signal, scaled = (
        np.zeros(samples.shape, sarkit.cphd.binary_format_string_to_dtype(sample_format)),
        samples / scales[:, None],
    )
    if sample_format == "CF8":
        signal[:] = scaled
    else:
        signal["real"], signal["imag"] = scaled.real.round(), scaled.imag.round()
    compressed = "SignalCompressionID" in root["Data"]
    with path.open("wb") as file, sarkit.cphd.Writer(file, sarkit.cphd.Metadata(xmltree=tree)) as writer:
        writer.write_pvp("a", parameters)
        writer.write_signal("a", signal.view(np.uint8).ravel() if compressed else signal)
    return path


def write_sicd(path, xml_path, pixel_type, shape=(40, 30), table=None, image=None, edit=lambda root: None):
    """Random pixels, or `image`, under the metadata of another product, cut to `shape`."""
    tree = copy.deepcopy(lxml.etree.parse(xml_path))
    root = sarkit.sicd.ElementWrapper(tree.getroot())
    for name, value in {"PixelType": pixel_type, "NumRows": shape[0], "NumCols": shape[1]}.items():
        root["ImageData"][name] = value
    if table is not None:
        root["ImageData"]["AmpTable"] = table
    random, dtype = np.random.default_rng(0), sarkit.sicd.PIXEL_TYPES[pixel_type]["dtype"]
    pixels = np.zeros(shape, dtype)
    for name in dtype.names or ():
        pixels[name] = random.integers(0, 256, shape)
    if not dtype.names:
        pixels[:] = random.normal(size=shape) + 1j * random.normal(size=shape) if image is None else image
    edit(root)
    security = {"security": {"clas": "U"}}
    metadata = sarkit.sicd.NitfMetadata(
        xmltree=tree,
        file_header_part={"ostaid": "test", **security},
        im_subheader_part={"isorce": "test", **security},
        de_subheader_part=security,
    )
    with path.open("wb") as file, sarkit.sicd.NitfWriter(file, metadata) as writer:
        writer.write_image(pixels)
    return path


SICDS = ["sicd_50x50.nitf", "cropped_sicd_100.nitf", "cropped_sicd_110.nitf", "cropped_sicd_120.nitf"]


def failures(kind, path, **options):
    with quiet(), Path(path).open("rb") as file:
        checker = kind.from_file(file, **options)
        checker.check()
        return set(checker.failures())


def by_sarpy(path):
    with quiet(), Path(path).open("rb") as file:
        from sarpy.io.complex.sicd import SICDReader

        reader = SICDReader(file)
        return reader[:, :], reader.sicd_meta
