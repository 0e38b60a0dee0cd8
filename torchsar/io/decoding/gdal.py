"""Opening a raster through GDAL, with one named driver, and with no way for the file to lead it elsewhere."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from torchsar.core.errors import InputError, require_extra
from torchsar.geometry.georeference import Georeference
from torchsar.io.decoding.locations import Location, folder_of, head_of
from torchsar.io.decoding.raster import Raster
from torchsar.io.decoding.raw import require_few_bands

TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_SETTINGS = {"GDAL_CACHEMAX": 2**27, "CPL_VSIL_CURL_ALLOWED_FILENAME": "none", "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO"}


def open_raster(file: Location, driver: str, page: int | None = None) -> Raster:
    """It stays open, since a compressed zip can be entered midway only by the handle that read it."""
    require_extra("rasterio", "formats", "a raster file")
    import rasterio

    check_companions(file)
    name = (
        f"/vsizip/{{{Path(str(file.root.filename)).resolve()}}}/{file.at}"
        if isinstance(file, zipfile.Path)
        else str(file.absolute())
    )

    def stored(rows: slice, columns: slice) -> np.ndarray:
        with environment():
            return dataset.read(window=((rows.start, rows.stop), (columns.start, columns.stop)))

    def present(rows: slice, columns: slice) -> np.ndarray:
        with environment():
            return dataset.read_masks(1, window=((rows.start, rows.stop), (columns.start, columns.stop))) > 0

    with environment():
        dataset = rasterio.open(name if page is None else f"GTIFF_DIR:{page}:{name}", driver=driver)
        require_few_bands(dataset.count)
        # GDAL would open that with any driver, at any path or URL, as soon as pixels are read.
        if any(key.upper() == "OVERVIEW_FILE" for key in dataset.tags(ns="OVERVIEWS")):
            raise InputError("it refers to another file for its overviews, which is not followed")
        bands = zip(dataset.indexes, dataset.descriptions, strict=True)
        return Raster(
            shape=(dataset.count, dataset.height, dataset.width),
            dtype=dataset.dtypes[0],
            stored=stored,
            present=present if any(flag.name == "per_dataset" for flag in dataset.mask_flag_enums[0]) else None,
            names=tuple(description or dataset.tags(band).get("NAME", "") for band, description in bands),
            units=tuple(unit or dataset.tags(band).get("UNITS", "") for band, unit in enumerate(dataset.units, 1)),
            nodata=dataset.nodata,
            scales=dataset.scales,
            offsets=dataset.offsets,
            georeference=georeference_of(dataset),
            tags=dataset.tags(),
            pages=max(len(dataset.subdatasets), 1),
        )


def georeference_of(dataset: Any) -> Georeference | None:
    """Its control points or its transform, if it has either."""
    points, crs = dataset.gcps
    if points:
        return Georeference(_name_of(crs), points=tuple((p.row, p.col, p.x, p.y, p.z or 0.0) for p in points))
    if dataset.transform.is_identity:
        return None
    return Georeference(_name_of(dataset.crs), tuple(dataset.transform)[:6])


def environment() -> Any:
    """GDAL's settings: a small cache, and no network."""
    import rasterio

    return rasterio.Env(**_SETTINGS)


def _name_of(crs: Any) -> str | None:
    if not crs:
        return None
    return name if (name := crs.to_string()).startswith("EPSG:") else crs.to_wkt()


def check_companions(file: Location) -> None:
    """GDAL opens a raster's masks and overviews with any driver, so each must be what its name says."""
    name = file.name.lower()
    for other in folder_of(file).iterdir():
        if other.name.lower() in (f"{name}.ovr", f"{name}.msk"):
            if not head_of(other, 4).startswith(TIFF_SIGNATURES):
                raise InputError(f"{other.name} beside it is no TIFF, and is not followed; move it away")
            open_raster(other, "GTiff")
        elif other.name.lower() in (f"{name}.aux", f"{name.rpartition('.')[0]}.aux"):
            head = head_of(other, 16)
            if head.upper().startswith(b"EHFA_HEADER_TAG") and not head.endswith(b"\0"):
                raise InputError(f"{other.name} beside it is not in Erdas's format, and is not followed; move it away")
