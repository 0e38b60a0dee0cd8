"""From a Sentinel-1 GRD to a map: beside sarsen, and a whole product's memory."""

import contextlib
import io
import shutil
import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import rasterio

from torchsar.cli import main

from .harness import Row, command_memory, data_folder, duration, median_seconds, versus

_LOOKS, _STRIP = 4.4, 512
_ROME = 290_000, 4_660_000  # east and north in UTM zone 33
_SIDE, _SPACING = 4096, 10.0  # of the map, in pixels and in metres


def speckled_grd(folder: Path) -> Path:
    """The product of Rome, with speckle for pixels."""
    source = next((data_folder() / "rome").glob("*GRD*.SAFE"))
    product = Path(shutil.copytree(source, folder / source.name, copy_function=shutil.copyfile))
    for each in (product, *product.rglob("*")):
        each.chmod(0o755)
    (file,), random = product.glob("measurement/*"), np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore"):
        with rasterio.open(file) as old:
            rows, columns = old.shape
        with rasterio.open(file, "w", "GTiff", columns, rows, 1, dtype="uint16") as tiff:
            for top in range(0, rows, _STRIP):
                intensity = random.standard_gamma(_LOOKS, (min(_STRIP, rows - top), columns), np.float32) / _LOOKS
                window = (top, top + len(intensity)), (0, columns)
                tiff.write((200 * np.sqrt(intensity)).astype(np.uint16), 1, window=window)
    return product


def hills(path: Path, side: int, spacing: float) -> Path:
    """A DEM around Rome, with slopes of up to 20°."""
    metres = spacing * np.arange(side, dtype=np.float32)
    heights = 400 + 300 * np.outer(np.sin(metres / 1300), np.cos(metres / 900))
    west, north = _ROME[0] - side * spacing / 2, _ROME[1] + side * spacing / 2
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(spacing, 0, west, 0, -spacing, north)}
    with rasterio.open(path, "w", "GTiff", side, side, 1, dtype="float32", tiled=True, **place) as dem:
        dem.write(heights, 1)
    return path


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        product, dem = speckled_grd(folder), hills(folder / "dem.tif", _SIDE, _SPACING)
        contenders = partial(_ours, product, dem), partial(_sarsen, product, dem)
        ours, theirs = median_seconds(contenders, rounds=3, warm_up=False)
        yield versus(f"a GRD to a map of `beta0`, {_SIDE}×{_SIDE}", ours, "sarsen", theirs)
        keys = "method=matched", "calibrate=gamma0", "map=true", f"dem={hills(folder / 'wide.tif', 8000, 60.0)}"
        started, row = time.perf_counter(), command_memory("", "enhance", product, *keys)
        whole = f"{duration(time.perf_counter() - started)}, {row.torchsar}"
        yield Row("a whole GRD to a map of `gamma0`, with `matched`", whole)


def _ours(product: Path, dem: Path) -> None:
    keys = f"method=matched calibrate=beta0 keep_noise=true map=true geoid=0 map_spacing={_SPACING} overwrite=true"
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        status = main(["reconstruct", str(product), *keys.split(), f"dem={dem}", f"output={dem.parent / 'ours'}"])
    assert status == 0


def _sarsen(product: Path, dem: Path) -> None:
    """With the fastest of the chunks and seeds tried, and its default of the nearest pixel."""
    import sarsen

    with warnings.catch_warnings(action="ignore"):
        opened, output = sarsen.Sentinel1SarProduct(str(product), "IW/VV"), str(dem.parent / "sarsen.tif")
        sarsen.terrain_correction(opened, str(dem), output, chunks=2048, seed_step=(32, 32))
