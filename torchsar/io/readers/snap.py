"""SNAP's products: a `.dim` file, and a `.data` folder with I in `i_NAME.img` and Q beside it."""

import re

from torchsar.io.decoding.gdal import Location, folder_of

_SPACING = r'name="{}_spacing"[^>]*>\s*([\d.eE+-]+)\s*<'
_NODATA = r"<NO_DATA_VALUE_USED>\s*true\s*</NO_DATA_VALUE_USED>\s*<NO_DATA_VALUE>\s*([\d.eE+-]+)\s*<"


def quadrature_of(file: Location) -> Location | None:
    """The Q that belongs to this I."""
    other = folder_of(file) / f"q_{file.name[2:]}"
    return other if file.name.startswith("i_") and other.is_file() else None


def is_part(file: Location) -> bool:
    """Whether it is the I or the Q of a product."""
    return folder_of(file).name.endswith(".data") and re.fullmatch(r"[iq]_.*\.img", file.name) is not None


def spacing_of(file: Location) -> tuple[float, float] | None:
    along_x, along_y = (re.search(_SPACING.format(axis), _description(file)) for axis in ("range", "azimuth"))
    return (float(along_x[1]), float(along_y[1])) if along_x and along_y else None


def nodata_of(file: Location) -> float | None:
    name = re.escape(file.name.rpartition(".")[0])
    band = re.search(rf"<BAND_NAME>{name}</BAND_NAME>.*?</Spectral_Band_Info>", _description(file), re.DOTALL)
    found = band and re.search(_NODATA, band[0])
    return float(found[1]) if found else None


def _description(file: Location) -> str:
    folder = folder_of(file)
    if not folder.name.endswith(".data"):
        return ""
    description = folder_of(folder) / f"{folder.name.removesuffix('.data')}.dim"
    return description.read_bytes().decode("latin-1") if description.is_file() else ""
