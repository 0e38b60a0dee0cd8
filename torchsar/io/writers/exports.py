"""Results in the formats of other tools."""

import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from torchsar.core.errors import InputError, require_extra, unknown
from torchsar.core.version import RESULT_VERSION
from torchsar.io.writers.layers import Layer
from torchsar.products.view import ResultView

EXPORTS = ("tiff", "mat")
_LARGEST_MATLAB_ARRAY = 2**31  # bytes
_STRIP_BYTES = 2**24
_GDAL_METADATA, _GDAL_NODATA = 42112, 42113  # tags


def require_exports(names: str | Sequence[str]) -> list[str]:
    """The formats named, if they can be written here."""
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in EXPORTS:
            raise unknown("export format", name, EXPORTS)
    if "tiff" in names:
        require_extra("tifffile", "formats", "TIFF")
    return names


def write_npz(path: Path, arrays: Mapping[str, np.ndarray], on_disk: Path | None) -> None:
    """As `numpy.savez`. An array that the folder `on_disk` has as a .npy file is copied from there, piecewise."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            if on_disk and (on_disk / f"{name}.npy").exists():
                archive.write(on_disk / f"{name}.npy", f"{name}.npy")
            else:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                    np.lib.format.write_array(file, array, allow_pickle=False)


def write_tiffs(result: ResultView, layers: Sequence[Layer], folder: Path) -> None:
    """With no place on the map. Each has a page per channel, and its axes in its description."""
    import tifffile

    facts = {"format_version": RESULT_VERSION, "x": result.grid.x[:2].tolist(), "y": result.grid.y[:2].tolist()}
    nodata = [(_GDAL_NODATA, "s", 0, "nan", True)]
    for layer in layers:
        target, image = folder / layer.file, layer.written(layer.whole)
        scale = f'<GDALMetadata><Item name="SCALE" sample="0" role="scale">{layer.scale!r}</Item></GDALMetadata>'
        tags = nodata + [(_GDAL_METADATA, "s", 0, scale, False)] * (layer.scale != 1)
        rows = max(1, _STRIP_BYTES // (image.shape[-1] * image.itemsize))
        tifffile.imwrite(target, image, photometric="minisblack", rowsperstrip=rows, metadata=facts, extratags=tags)


def write_matlab(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """The fields of result.npz."""
    from scipy.io import savemat  # slow to import

    if arrays["image"].nbytes >= _LARGEST_MATLAB_ARRAY:
        raise InputError("a MATLAB file holds arrays of up to 2 GB; use export=tiff for this image")
    savemat(path, dict(arrays))
