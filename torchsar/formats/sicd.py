"""NGA's Sensor Independent Complex Data. Rows are range, and so lie along y."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from torchsar.data import Band, hamming_samples, taylor_samples
from torchsar.errors import InputError, require_extra
from torchsar.formats.image_file import ImageFile, as_complex, require_bytes
from torchsar.formats.options import ReadOptions

DESCRIPTION = "SICD"

_PIXEL_BYTES = {"RE32F_IM32F": 8, "RE16I_IM16I": 4, "AMP8I_PHS8I": 2}
_WINDOW_SAMPLES = 129
_METADATA = {"collector": "CollectionInfo/CollectorName", "polarization": "ImageFormation/TxRcvPolarizationProc"}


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
    with opened(path) as reader:
        xml, segments = reader.metadata.xmltree, reader.jbp["ImageSegments"]
        stored = sum(segment["Data"].size for segment in segments)
    shape = int(text(xml, "ImageData/NumRows")), int(text(xml, "ImageData/NumCols"))
    pixel_type = text(xml, "ImageData/PixelType")
    if pixel_type not in _PIXEL_BYTES:
        raise InputError(f"unknown PixelType {pixel_type[:40]!r}")
    require_bytes(
        shape[0] * shape[1] * _PIXEL_BYTES[pixel_type],
        min(stored, path.stat().st_size),
        f"{shape[0]}×{shape[1]} pixels",
    )

    spacing = float(text(xml, "Grid/Col/SS")), float(text(xml, "Grid/Row/SS"))
    metadata = {"format": "SICD", "axes": ["azimuth", "range"], "path": str(path.absolute()), "first pixel": (0, 0)} | {
        name: text(xml, at) for name, at in _METADATA.items() if find(xml, at) is not None
    }
    pixels = partial(_through_sarkit, path, xml) if sarkit_knows(xml) else partial(_through_sarpy, path)
    along_x, along_y = _band(xml, "Col"), _band(xml, "Row")
    return ImageFile(shape, pixels, metadata, spacing, (along_x, along_y) if along_x and along_y else None)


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


def _band(xml: Any, axis: str) -> Band | None:
    """The band at the middle pixel; None if the window is not one that the metadata spell out."""
    grid = find(xml, f"Grid/{axis}")
    window = _window(grid)
    if window is None:
        return None
    place = [
        float(text(xml, f"Grid/{name}/SS"))
        * (
            int(text(xml, f"ImageData/First{name}"))
            + int(text(xml, f"ImageData/Num{name}s")) // 2
            - int(text(xml, f"ImageData/SCPPixel/{name}"))
        )
        for name in ("Row", "Col")
    ]
    coefficients, terms = np.zeros((11, 11)), find(grid, "DeltaKCOAPoly")
    for term in () if terms is None else terms:
        coefficients[int(term.get("exponent1")), int(term.get("exponent2"))] = float(term.text)
    slope = polynomial.polyder(coefficients, axis=axis == "Col")
    # Sgn is the sign of the exponent that takes the image to its spectrum, which is −1 for an FFT.
    spacing, sign = float(text(grid, "SS")), -int(text(grid, "Sgn"))
    center, drift = (sign * float(polynomial.polyval2d(place[0], place[1], each)) for each in (coefficients, slope))
    return Band(min(1.0, float(text(grid, "ImpRespBW")) * spacing), center * spacing, window, drift * spacing**2)


def _window(grid: Any) -> str | tuple[float, ...] | None:
    if (table := find(grid, "WgtFunct")) is not None and len(table) > 1:
        return tuple(abs(float(entry.text)) for entry in sorted(table, key=lambda entry: int(entry.get("index"))))
    if find(grid, "WgtType/WindowName") is None:
        return None
    name = text(grid, "WgtType/WindowName").upper()
    parameters = {each.get("name").upper(): float(each.text) for each in grid.findall("{*}WgtType/{*}Parameter")}
    first = next(iter(parameters.values()), None)
    if name in ("HAMMING", "HANN", "HANNING"):
        pedestal = first if name == "HAMMING" and first else 0.54 if name == "HAMMING" else 0.5
        return hamming_samples(pedestal)
    if name == "KAISER" and first is not None:
        return tuple(np.kaiser(_WINDOW_SAMPLES, first))
    if name == "TAYLOR" and {"NBAR", "SLL"} <= set(parameters):
        return taylor_samples(int(parameters["NBAR"]), abs(parameters["SLL"]))
    return "none" if name == "UNIFORM" else None
