"""Folders with one raster for each polarization: RADARSAT's, and PolSARpro's scattering matrix."""

import re
from dataclasses import replace
from xml.etree import ElementTree

from torchsar.data.header import SLANT_RANGE_AND_AZIMUTH, with_provenance
from torchsar.data.image_file import ImageFile
from torchsar.io.decoding.locations import Location, beside
from torchsar.io.decoding.raster import Raster
from torchsar.io.decoding.text import real_number

_RADARSAT = re.compile(r"imagery_([HV]{2})\.tiff?", re.IGNORECASE)
_POLSARPRO = {"s11.bin": "HH", "s12.bin": "HV", "s21.bin": "VH", "s22.bin": "VV"}


def description_of(file: Location) -> Location | None:
    """The file that describes the product, if this is one of its channels."""
    if _RADARSAT.fullmatch(file.name):
        return beside(file, "product.xml")
    return beside(file, "config.txt") if file.name in _POLSARPRO else None


def described(image: ImageFile, raster: Raster, file: Location) -> ImageFile | None:
    """The image as a channel of its product; None if it is not one."""
    if (description := description_of(file)) is None:
        return None
    if not (match := _RADARSAT.fullmatch(file.name)):
        header = with_provenance(image.header, format="PolSARpro")
        return replace(image, header=replace(header, channels=(_POLSARPRO[file.name],)))
    root = ElementTree.fromstring(description.read_bytes())
    along_x, along_y = (
        real_number(root.findtext(f".//{{*}}{key}") or "0", key)
        for key in ("sampledPixelSpacing", "sampledLineSpacing")
    )
    calibration = "look-up tables" if beside(file, "lutSigma.xml") else ""
    header = with_provenance(image.header, format="RADARSAT", calibration=calibration)
    header = replace(header, channels=(match[1].upper(),), axes=SLANT_RANGE_AND_AZIMUTH)
    image = replace(image, header=header)
    return image.with_spacing((along_x, along_y) if along_x and along_y else None)
