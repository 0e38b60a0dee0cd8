"""A result as a SICD, for an input that was one."""

import copy
import warnings
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from torchsar.core.errors import ModelWarning
from torchsar.core.version import __version__
from torchsar.io.decoding.pixels import quiet
from torchsar.io.readers.sicd import opened, opened_by_sarpy, sarkit_knows, text, xml_and_pixel_bytes
from torchsar.products.view import ResultView

_APPLICATION = f"torchsar {__version__}"


def write_sicd(result: ResultView, settings: Mapping[str, object], target: Path) -> None:
    """Write one if the input was one. It records the method's `settings`."""
    grid, source, path = result.grid, result.source_grid, result.header.provenance.sicd
    if path is None or source is None:
        return
    image = result.image.numpy(force=True)
    left, top = (
        round(float(ours[0] - theirs[0]) / step)
        for ours, theirs, step in zip((grid.x, grid.y), (source.x, source.y), source.spacing, strict=True)
    )
    inside = min(top, left) >= 0 and top + grid.shape[0] <= source.shape[0] and left + grid.shape[1] <= source.shape[1]
    if grid.spacing != source.spacing or not inside or image.ndim != 2:
        warnings.warn(
            "no SICD is written, since the grid is not made of the input's own pixels", ModelWarning, stacklevel=2
        )
        return
    row, column = result.header.first_pixel
    processing = {"version": __version__} | {key: str(value) for key, value in settings.items()}
    _write(
        target,
        np.nan_to_num(image) if result.has_gaps else image,
        path,
        (row + top, column + left),
        processing,
    )


def _write(
    target: Path, image: np.ndarray, source: Path, origin: tuple[int, int], processing: Mapping[str, str]
) -> None:
    """A SICD of `image`, which lies on the pixels of the SICD `source` from `origin` on, with `processing` recorded."""
    import sarkit.sicd

    rows, columns = ((first, first + count) for first, count in zip(origin, image.shape, strict=True))
    with quiet():
        if not sarkit_knows(xml_and_pixel_bytes(source)[0]):
            _write_through_sarpy(target, image, source, rows, columns, processing)
            return
    with quiet(), opened(source) as reader:
        metadata = copy.deepcopy(reader.metadata)
        if image.shape != tuple(int(text(metadata.xmltree, f"ImageData/Num{name}")) for name in ("Rows", "Cols")):
            metadata.xmltree = reader.read_sub_image(rows[0], columns[0], rows[1], columns[1])[1]
        root = sarkit.sicd.ElementWrapper(metadata.xmltree.getroot())
        root["ImageData"]["PixelType"] = "RE32F_IM32F"
        if "AmpTable" in root["ImageData"]:
            del root["ImageData"]["AmpTable"]
        if "Radiometric" in root:  # its factors and its noise level were those of the input's pixels
            del root["Radiometric"]
        root["ImageCreation"] = {"Application": _APPLICATION, "DateTime": datetime.now(UTC)}
        root["ImageFormation"].add(
            "Processing", {"Type": "torchsar", "Applied": True, "Parameter": list(processing.items())}
        )
        with target.open("wb") as file, sarkit.sicd.NitfWriter(file, metadata) as writer:
            writer.write_image(image.astype(">c8"))


def _write_through_sarpy(
    target: Path,
    image: np.ndarray,
    source: Path,
    rows: tuple[int, int],
    columns: tuple[int, int],
    processing: Mapping[str, str],
) -> None:
    with opened_by_sarpy(source) as reader, target.open("w+b") as file:
        from sarpy.io.complex.sicd import SICDWriter
        from sarpy.io.complex.sicd_elements.ImageCreation import ImageCreationType
        from sarpy.io.complex.sicd_elements.ImageFormation import ProcessingType

        metadata = reader.sicd_meta.create_subset_structure(rows, columns)[0]
        metadata.ImageData.PixelType, metadata.ImageData.AmpTable = "RE32F_IM32F", None
        metadata.Radiometric = None
        now = np.datetime64(datetime.now(UTC).replace(tzinfo=None), "us")
        metadata.ImageCreation = ImageCreationType(Application=_APPLICATION, DateTime=now)
        step = ProcessingType(Type="torchsar", Applied=True, Parameters=dict(processing))
        metadata.ImageFormation.Processings = [*(metadata.ImageFormation.Processings or []), step]
        with SICDWriter(file, metadata, check_existence=False) as writer:
            writer.write_chip(image.astype(np.complex64), start_indices=(0, 0))
