"""Opening a raster through GDAL, with one named driver, and with no way for the file to lead it elsewhere."""

import zipfile
from pathlib import Path
from typing import Any, cast

import numpy as np

from torchsar.core.errors import InputError, require_extra
from torchsar.geometry.georeference import Georeference

Location = Path | zipfile.Path
"""A file on disk, or in a zip."""

TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_MOST_BANDS = 4096  # each read takes a time that grows with their square
_SETTINGS = {"GDAL_CACHEMAX": 2**27, "CPL_VSIL_CURL_ALLOWED_FILENAME": "none", "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO"}


class Raster:
    """One open image. It stays open, since a compressed zip can be entered midway only by the handle that read it."""

    def __init__(self, file: Location, driver: str, page: int | None = None) -> None:
        require_extra("rasterio", "formats", "a raster file")
        import rasterio

        _check_companions(file)
        name = (
            f"/vsizip/{{{Path(str(file.root.filename)).resolve()}}}/{file.at}"
            if isinstance(file, zipfile.Path)
            else str(file.absolute())
        )
        with environment():
            self.dataset: Any = rasterio.open(name if page is None else f"GTIFF_DIR:{page}:{name}", driver=driver)
            if (count := self.dataset.count) > _MOST_BANDS:
                raise InputError(
                    f"its header claims {count} bands, and at most {_MOST_BANDS} are read; it may be damaged"
                )
            # GDAL would open that with any driver, at any path or URL, as soon as pixels are read.
            if any(key.upper() == "OVERVIEW_FILE" for key in self.dataset.tags(ns="OVERVIEWS")):
                raise InputError("it refers to another file for its overviews, which is not followed")
            self.has_mask = any(flag.name == "per_dataset" for flag in self.dataset.mask_flag_enums[0])

    @property
    def shape(self) -> tuple[int, int, int]:
        """Bands, rows and columns."""
        return self.dataset.count, self.dataset.height, self.dataset.width

    @property
    def is_complex(self) -> bool:
        return self.dataset.dtypes[0].startswith("complex")

    @property
    def georeference(self) -> Georeference | None:
        """Its transform or its control points, if it has either."""
        dataset, (points, crs) = self.dataset, self.dataset.gcps
        if points:
            return Georeference(
                crs and crs.to_string(), points=tuple((p.row, p.col, p.x, p.y, p.z or 0.0) for p in points)
            )
        if dataset.transform.is_identity:
            return None
        return Georeference(dataset.crs and dataset.crs.to_string(), tuple(dataset.transform)[:6])

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        """(bands, rows, columns), with NaN where a mask hides them."""
        window = (rows.start, rows.stop), (columns.start, columns.stop)
        with environment():
            values = self.dataset.read(window=window)
            if self.has_mask and not (present := self.dataset.read_masks(1, window=window)).all():
                values = np.where(present, values, np.float32(np.nan))
        return values


def environment() -> Any:
    """GDAL's settings: a small cache, and no network."""
    import rasterio

    return rasterio.Env(**_SETTINGS)


def folder_of(file: Location) -> Location:
    """The folder that holds it, on disk or in the same zip."""
    return cast(Location, file.parent)


def head_of(file: Location, count: int) -> bytes:
    """The first bytes of a file."""
    with file.open("rb") as opened:
        return opened.read(count)


def _check_companions(file: Location) -> None:
    """GDAL opens a raster's masks and overviews with any driver, so each must be what its name says."""
    name = file.name.lower()
    for other in folder_of(file).iterdir():
        if other.name.lower() in (f"{name}.ovr", f"{name}.msk"):
            if not head_of(other, 4).startswith(TIFF_SIGNATURES):
                raise InputError(f"{other.name} beside it is no TIFF, and is not followed; move it away")
            Raster(other, "GTiff")
        elif other.name.lower() in (f"{name}.aux", f"{name.rpartition('.')[0]}.aux"):
            head = head_of(other, 16)
            if head.upper().startswith(b"EHFA_HEADER_TAG") and not head.endswith(b"\0"):
                raise InputError(f"{other.name} beside it is not in Erdas's format, and is not followed; move it away")
