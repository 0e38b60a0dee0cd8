"""SNAP's products: a `.dim` file, and a `.data` folder with I in `i_NAME.img` and Q beside it."""

import re
from dataclasses import replace

import numpy as np

from torchsar.data.header import SLANT_RANGE_AND_AZIMUTH, with_provenance
from torchsar.data.image_file import ImageFile
from torchsar.geometry.georeference import WGS84, Georeference
from torchsar.io.decoding.locations import Location, beside, folder_of, stem_of
from torchsar.io.decoding.raster import Raster
from torchsar.io.decoding.text import real_number
from torchsar.io.readers.raw_headers import header_of

_SPACING = r'name="{}_spacing"[^>]*>\s*([\d.eE+-]+)\s*<'


def quadrature_of(file: Location) -> Location | None:
    """The Q that belongs to this I."""
    return beside(file, f"q_{file.name[2:]}") if file.name.startswith("i_") else None


def is_part(file: Location) -> bool:
    """Whether it is the I or the Q of a product."""
    return folder_of(file).name.endswith(".data") and re.fullmatch(r"[iq]_.*\.img", file.name) is not None


def description_of(file: Location) -> Location | None:
    """The `.dim` of the product that holds this band."""
    folder = folder_of(file)
    return beside(folder, f"{stem_of(folder)}.dim") if folder.name.endswith(".data") else None


def completed(raster: Raster, file: Location) -> Raster:
    """With the nodata and the scale that the `.dim` gives this band."""
    band = _record(_description(file), "Spectral_Band_Info", "BAND_NAME", stem_of(file))
    if raster.nodata is None and band.get("NO_DATA_VALUE_USED") == "true":
        raster = replace(raster, nodata=_number(band, "NO_DATA_VALUE"))
    if "SCALING_FACTOR" not in band:
        return raster
    return replace(raster, scales=(_number(band, "SCALING_FACTOR"),), offsets=(_number(band, "SCALING_OFFSET"),))


def described(image: ImageFile, raster: Raster, file: Location) -> ImageFile | None:
    """The image with its name, its spacing and its place; None if it is not SNAP's."""
    text, header = _description(file), image.header
    if quadrature_of(file) is not None:
        header = replace(with_provenance(header, format="SNAP"), channels=(stem_of(file)[2:].replace("_", " "),))
    elif not text:
        return None
    along_x, along_y = (re.search(_SPACING.format(axis), text) for axis in ("range", "azimuth"))
    image = replace(image, header=replace(header, georeference=header.georeference or _tie_points(file, text)))
    if header.has_spacing or not (along_x and along_y):
        return image
    image = replace(image, header=replace(image.header, axes=SLANT_RANGE_AND_AZIMUTH))
    return image.with_spacing((float(along_x[1]), float(along_y[1])))


def _tie_points(file: Location, text: str) -> Georeference | None:
    grids = []
    for name in ("longitude", "latitude"):
        record, stored = (
            _record(text, "Tie_Point_Grid_Info", "TIE_POINT_GRID_NAME", name),
            beside(file, f"tie_point_grids/{name}.img"),
        )
        if not record or stored is None or (header := header_of(stored)) is None:
            return None
        raster = header.open()
        grids.append(raster.read(slice(0, raster.shape[1]), slice(0, raster.shape[2]))[0].astype(float))
    rows, columns = (
        _number(record, f"OFFSET_{axis}") + _number(record, f"STEP_{axis}") * np.arange(count)
        for axis, count in zip("YX", grids[0].shape, strict=True)
    )
    return Georeference.of_grid(WGS84, rows, columns, np.stack([*grids, np.zeros_like(grids[0])], -1))


def _record(text: str, element: str, key: str, name: str) -> dict[str, str]:
    """The fields of the `element` whose `key` is `name`."""
    for body in re.findall(rf"<{element}>(.*?)</{element}>", text, re.DOTALL):
        if (fields := dict(re.findall(r"<(\w+)>\s*([^<]*?)\s*</\1>", body))).get(key) == name:
            return fields
    return {}


def _number(record: dict[str, str], key: str) -> float:
    return real_number(record.get(key, "0"), key)


def _description(file: Location) -> str:
    description = description_of(file)
    return "" if description is None else description.read_bytes().decode("latin-1")
