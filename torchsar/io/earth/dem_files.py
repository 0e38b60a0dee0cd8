"""Opening a DEM through GDAL, with no way for the file to lead it off this machine."""

from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from torchsar.core.errors import InputError, require_extra
from torchsar.io.decoding.gdal import check_companions, environment
from torchsar.io.decoding.locations import head_of
from torchsar.io.decoding.pixels import quiet

# Those whose files hold their own pixels.
_DRIVERS = (
    *("GTiff", "SRTMHGT", "DTED", "USGSDEM", "AAIGrid", "GRASSASCIIGrid", "netCDF", "HFA", "GPKG", "JP2OpenJPEG"),
    *("GSAG", "GSBG", "GS7BG", "SAGA", "RST", "BT", "PCRaster", "EHdr", "ENVI", "ISCE", "ROI_PAC", "XYZ"),
)
JOIN_TILES = "join tiles with `gdalbuildvrt dem.vrt *.tif`"
_DEEPEST = 4  # VRTs within each other


def open_dem(path: Path, depth: int = 0) -> Any:
    """A dataset of rasterio's. A VRT must be a plain mosaic of local files that open too."""
    require_extra("rasterio", "formats", "a DEM")
    import rasterio

    if path.is_dir():
        raise InputError(f"{path} is a folder, and a DEM is one file; {JOIN_TILES}")
    if not path.is_file():
        raise InputError(f"{path}: no such file, to be the DEM")
    check_companions(path)
    drivers: Any = list(_DRIVERS)
    if b"<VRTDataset" in head_of(path):
        for source in _sources(path, depth):
            open_dem(source, depth + 1).close()
        drivers = ["VRT"]
    with environment(), quiet(), suppress(rasterio.errors.RasterioIOError):
        dataset = rasterio.io.DatasetReader(str(path.absolute()), driver=drivers)
        if any(key.upper() == "OVERVIEW_FILE" for key in dataset.tags(ns="OVERVIEWS")):
            raise InputError(f"{path} refers to another file for its overviews, which is not followed")
        return dataset
    raise InputError(f"{path} is no DEM in a format that is read; convert it to GeoTIFF with gdal_translate")


def dem_files(path: Path, depth: int = 0) -> list[Path]:
    """Itself, and the tiles of a VRT."""
    is_mosaic = path.is_file() and b"<VRTDataset" in head_of(path)
    return [
        path,
        *(file for each in (_sources(path, depth) if is_mosaic else ()) for file in dem_files(each, depth + 1)),
    ]


def _sources(path: Path, depth: int) -> list[Path]:
    refusal = InputError(f"{path} is no plain mosaic of local files; convert it to GeoTIFF with gdal_translate")
    try:
        elements = list(ElementTree.fromstring(path.read_bytes()).iter())
    except ElementTree.ParseError:
        raise refusal from None
    sources = []
    for element in elements:
        tag, keys = element.tag.rpartition("}")[2].lower(), {key.lower(): each for key, each in element.attrib.items()}
        is_derived = "subclass" in (tag, *keys) and keys.get("subclass") != "VRTSourcedRasterBand"
        if is_derived or depth >= _DEEPEST or "sourcefilename" in keys or tag in ("sourcedataset", "openoptions"):
            raise refusal
        if tag == "sourcefilename":
            if ":" in (name := element.text or "")[2:] or name.startswith("/vsi"):
                raise refusal
            sources.append(path.parent / name if keys.get("relativetovrt") == "1" else Path(name))
    return sources
