"""NGA's Sensor Independent Complex Data. Rows are range, and so lie along y."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polygrid2d

from torchsar.core.errors import InputError, require_extra
from torchsar.data.bands import Band, taylor_samples
from torchsar.data.calibration import Backscatter, Calibration
from torchsar.data.header import Axes, Header, Provenance, noted
from torchsar.data.image_file import ImageFile, Unknown
from torchsar.geometry.georeference import WGS84, Georeference
from torchsar.geometry.table import Table
from torchsar.io.decoding.pixels import amplitude_only, as_complex, quiet, require_bytes, size_doubts
from torchsar.io.decoding.stated import named_window
from torchsar.io.options import ReadOptions

DESCRIPTION = "SICD"

_PIXEL_BYTES = {"RE32F_IM32F": 8, "RE16I_IM16I": 4, "AMP8I_PHS8I": 2}
_UNIFORM_WIDTH = 0.886  # the half-power width of a sinc, in resolution cells
_SCALES: dict[Backscatter, str] = {"sigma0": "SigmaZeroSFPoly", "gamma0": "GammaZeroSFPoly", "beta0": "BetaZeroSFPoly"}
_TABLE_SIDE = 65
_FACTS = {"collector": "CollectionInfo/CollectorName", "polarization": "ImageFormation/TxRcvPolarizationProc"}


def recognises(head: bytes) -> bool:
    return head.startswith((b"NITF", b"NSIF"))


def find(xml: Any, path: str) -> Any:
    """The element at a path like `Grid/Row/SS`, in whatever version's namespace; None if it is absent."""
    return xml.find("/".join(f"{{*}}{name}" for name in path.split("/")))


def text(xml: Any, path: str) -> str:
    """The text of an element that must be there."""
    element = find(xml, path)
    if element is None or not (element.text or "").strip():
        raise InputError(f"its metadata lack {path}")
    return element.text.strip()


def read(path: Path, options: ReadOptions) -> ImageFile:
    require_extra("sarkit", "formats", "SICD")
    xml, stored = xml_and_pixel_bytes(path)
    shape = int(text(xml, "ImageData/NumRows")), int(text(xml, "ImageData/NumCols"))
    pixel_type = text(xml, "ImageData/PixelType")
    if pixel_type not in _PIXEL_BYTES:
        raise InputError(f"unknown PixelType {pixel_type[:40]!r}")
    pixel_bytes = _PIXEL_BYTES[pixel_type]
    doubts = size_doubts(shape[0] * shape[1] * pixel_bytes, min(stored, path.stat().st_size), shape, pixel_bytes)

    spacing = float(text(xml, "Grid/Col/SS")), float(text(xml, "Grid/Row/SS"))
    stated = {name: text(xml, at) for name, at in _FACTS.items() if find(xml, at) is not None}
    calibration = "polynomials" if xml.findall("{*}Radiometric/*/{*}Coef") else ""
    is_slant = getattr(find(xml, "Grid/ImagePlane"), "text", "") == "SLANT"
    header = Header(
        polarization=stated.pop("polarization", ""),
        axes=Axes("azimuth", "range", azimuth=0),
        georeference=Georeference(WGS84),
        calibration=_calibration(xml, shape) if calibration else (),
        incidence=float(text(xml, "SCPCOA/IncidenceAng"))
        if is_slant and find(xml, "SCPCOA/IncidenceAng") is not None
        else None,
        provenance=Provenance("SICD", stated, warnings=doubts, sicd=path.absolute(), calibration=calibration),
    )
    stored_pixels = partial(_through_sarkit, path, xml) if sarkit_knows(xml) else partial(_through_sarpy, path)
    outline = _valid_outline(xml)
    if outline is not None and not _fits(outline, xml, shape):
        outline, header = None, noted(header, "its ValidData is not of this image, and is left out")

    def pixels(rows: slice, columns: slice) -> np.ndarray:
        values = stored_pixels(rows, columns)
        return values if outline is None else np.where(_inside(outline, rows, columns), values, np.complex64(np.nan))

    (along_x, unknown_x), (along_y, unknown_y) = _band(xml, "Col"), _band(xml, "Row")
    return ImageFile(shape, pixels, header, spacing, (along_x, along_y), (unknown_x, unknown_y))


def ground_positions(path: Path, pixels: np.ndarray) -> np.ndarray:
    """Longitude, latitude and height of (count, 2) rows and columns, on a surface as high as the scene's centre."""
    with quiet():
        xml = xml_and_pixel_bytes(path)[0]
        if not sarkit_knows(xml):
            with opened_by_sarpy(path) as reader:
                return reader.sicd_meta.project_image_to_ground_geo(pixels, ordering="longlat", projection_type="HAE")
        import sarkit.sicd
        from sarkit import wgs84

        metres = (pixels - pixel_of_center(xml)) * steps_of(xml)
        places = sarkit.sicd.image_to_constant_hae_surface(xml, metres, float(text(xml, "GeoData/SCP/LLH/HAE")))[0]
        return wgs84.cartesian_to_geodetic(places)[:, [1, 0, 2]]


def xml_and_pixel_bytes(path: Path) -> tuple[Any, int]:
    """The standard's first versions name the XML's segment differently, and some of its elements."""
    import jbpy
    from lxml import etree

    with path.open("rb") as file:
        if (head := file.read(9))[4:] not in (b"02.10", b"01.00"):
            raise InputError(f"a SICD is NITF 2.1, but this is {head.decode(errors='replace')!r}")
        file.seek(0)
        container = jbpy.Jbp().load(file)  # type: ignore[arg-type]
        require_bytes(container["FileHeader"]["FL"].value, path.stat().st_size, "its segments")
        contents = []
        for segment in container["DataExtensionSegments"]:
            file.seek(segment["DESDATA"].get_offset())
            contents.append(file.read(segment["DESDATA"].size))
    kinds = [match[1] if (match := re.search(rb"<(?:\w+:)?(SI[CD]D)[\s>]", each[:500])) else None for each in contents]
    if b"SIDD" in kinds:
        raise amplitude_only("This is a SIDD; ask for the SICD that it was made from")
    if b"SICD" not in kinds:
        raise InputError("this is a NITF file but no SICD: it has no SICD metadata, which say how the image was formed")
    parser = etree.XMLParser(resolve_entities=False, no_network=True)
    xml = etree.fromstring(contents[kinds.index(b"SICD")], parser).getroottree()
    if "SICD:0." in xml.getroot().tag:
        with opened_by_sarpy(path) as reader:
            xml = etree.fromstring(reader.sicd_meta.to_xml_bytes(urn="urn:SICD:0.4.0"), parser).getroottree()
    return xml, sum(segment["Data"].size for segment in container["ImageSegments"])


def _valid_outline(xml: Any) -> np.ndarray | None:
    """The rows and columns of the polygon `ValidData`. The file counts them in the uncropped image."""
    vertices = sorted(xml.findall("{*}ImageData/{*}ValidData/{*}Vertex"), key=lambda each: int(each.get("index", 0)))
    if len(vertices) < 3:
        return None
    first = [int(text(xml, f"ImageData/First{axis}")) for axis in ("Row", "Col")]
    return np.array([[float(text(each, axis)) for axis in ("Row", "Col")] for each in vertices]) - first


def _fits(polygon: np.ndarray, xml: Any, shape: tuple[int, int]) -> bool:
    """Whether it lies in the uncropped image, and meets this one. A tool that crops may leave it as it was."""
    first, full = (
        [int(text(xml, f"ImageData/{key.format(axis)}")) for axis in ("Row", "Col")]
        for key in ("First{}", "FullImage/Num{}s")
    )
    if (polygon + first > full).any():
        return False
    rows, columns = (slice(0, count, max(1, count // 256)) for count in shape)
    return bool(((polygon >= 0) & (polygon < shape)).all(1).any() or _inside(polygon, rows, columns).any())


def _inside(polygon: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
    """Whether each pixel of the window lies in the polygon or on its edge."""
    down, across = np.r_[rows][:, None], np.r_[columns]
    inside = np.zeros((len(down), len(across)), bool)
    on_edge = np.zeros_like(inside)
    for (top, left), (bottom, right) in zip(polygon, np.roll(polygon, 1, 0), strict=True):
        if top == bottom:
            on_edge[down[:, 0] == top] |= (across >= min(left, right)) & (across <= max(left, right))
            continue
        met = (down[:, 0] >= min(top, bottom)) & (down[:, 0] <= max(top, bottom))
        crossing = left + (down[met] - top) * (right - left) / (bottom - top)
        on_edge[met] |= np.abs(across - crossing) < 1e-6
        inside[met] ^= (across > crossing) & (down[met] < max(top, bottom))
    return inside | on_edge


def pixel_of_center(xml: Any) -> np.ndarray:
    """The row and the column of the scene's centre point, counted from this file's first pixel."""
    return np.array(
        [
            int(text(xml, f"ImageData/SCPPixel/{axis}")) - int(text(xml, f"ImageData/First{axis}"))
            for axis in ("Row", "Col")
        ]
    )


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The file in sarkit's reader."""
    import sarkit.sicd

    with path.open("rb") as file:
        yield sarkit.sicd.NitfReader(file)


def sarkit_knows(xml: Any) -> bool:
    """Whether sarkit handles this version of the standard."""
    import sarkit.sicd

    return xml.getroot().tag[1:].partition("}")[0] in sarkit.sicd.VERSION_INFO


def _through_sarkit(path: Path, xml: Any, rows: slice, columns: slice) -> np.ndarray:
    with opened(path) as reader:
        raw, _ = reader.read_sub_image(rows.start, columns.start, rows.stop, columns.stop)
    if text(xml, "ImageData/PixelType") != "AMP8I_PHS8I":
        return as_complex(raw)
    amplitudes, table = np.arange(256, dtype=np.float32), find(xml, "ImageData/AmpTable")
    for entry in () if table is None else table:
        amplitudes[int(entry.get("index"))] = float(entry.text)
    return amplitudes[raw["amp"]] * np.exp(2j * np.pi / 256 * np.arange(256)).astype(np.complex64)[raw["phase"]]


@contextmanager
def opened_by_sarpy(path: Path) -> Iterator[Any]:
    """The file in sarpy's reader."""
    require_extra("sarpy", "formats", "this version of SICD")
    with path.open("rb") as file:
        from sarpy.io.complex.sicd import SICDReader

        yield SICDReader(file)


def _through_sarpy(path: Path, rows: slice, columns: slice) -> np.ndarray:
    with opened_by_sarpy(path) as reader:
        return np.array(reader.read(rows, columns, squeeze=False))


def terms_of(polynomial: Any) -> np.ndarray:
    """The coefficients of one in both coordinates, by their exponents; zeros if there is none."""
    terms = np.zeros((11, 11))
    for term in () if polynomial is None else polynomial:
        terms[int(term.get("exponent1")), int(term.get("exponent2"))] = float(term.text)
    return terms


def steps_of(xml: Any) -> list[float]:
    """The metres from one row to the next, and from one column."""
    return [float(text(xml, f"Grid/{axis}/SS")) for axis in ("Row", "Col")]


def _calibration(xml: Any, shape: tuple[int, int]) -> tuple[Calibration, ...]:
    """The polynomials are smooth, so a table holds them."""
    rows, columns = (np.linspace(-1, count, _TABLE_SIDE) for count in shape)
    down, across = (
        (at - middle) * step
        for at, middle, step in zip((rows, columns), pixel_of_center(xml), steps_of(xml), strict=True)
    )
    try:
        gains = {
            kind: polygrid2d(down, across, terms_of(find(xml, f"Radiometric/{name}"))) for kind, name in _SCALES.items()
        }
    except (ValueError, TypeError, IndexError) as error:
        return (Calibration({}, doubt=f"its polynomials are damaged ({error})"),)
    divisors = {kind: Table(rows, columns, each**-0.5) for kind, each in gains.items() if (each > 0).all()}
    return (Calibration(divisors, doubt="" if divisors else "it has no positive polynomial for a backscatter"),)


def _band(xml: Any, axis: str) -> tuple[Band, Unknown]:
    """The band, whose centre is a polynomial in both coordinates; and whether its window is left open."""
    grid = find(xml, f"Grid/{axis}")
    terms = terms_of(find(grid, "DeltaKCOAPoly"))
    row_step, column_step, step = (float(text(xml, f"Grid/{name}/SS")) for name in ("Row", "Col", axis))
    # Sgn is the sign of the exponent that takes the image to its spectrum, which is −1 for an FFT.
    terms *= -int(text(grid, "Sgn")) * step * np.outer(row_step ** np.arange(11), column_step ** np.arange(11))
    middle = [int(text(xml, f"ImageData/Num{name}s")) // 2 for name in ("Row", "Col")] - pixel_of_center(xml)
    terms, middle = (terms, middle) if axis == "Row" else (terms.T, middle[::-1])
    window = _window(grid)
    band = Band(min(1.0, float(text(grid, "ImpRespBW")) * step), window=window or "none")
    return band.centered_on(terms).shifted(*middle.tolist()), Unknown.NOTHING if window else Unknown.WINDOW


def _window(grid: Any) -> str | tuple[float, ...] | None:
    if (table := find(grid, "WgtFunct")) is not None and len(table) > 1:
        return tuple(abs(float(entry.text)) for entry in sorted(table, key=lambda entry: int(entry.get("index"))))
    if find(grid, "WgtType/WindowName") is None:
        lobe = float(text(grid, "ImpRespWid")) * float(text(grid, "ImpRespBW"))
        return "none" if abs(lobe / _UNIFORM_WIDTH - 1) < 0.02 else None
    name, parameters = text(grid, "WgtType/WindowName").upper(), {}
    for each in grid.findall("{*}WgtType/{*}Parameter"):
        with suppress(ValueError, TypeError):  # a parameter may be any text
            parameters[each.get("name").upper()] = float(each.text)
    if name == "TAYLOR" and {"NBAR", "SLL"} <= set(parameters):
        return taylor_samples(int(parameters["NBAR"]), abs(parameters["SLL"]))
    return named_window(name, next(iter(parameters.values()), None))
