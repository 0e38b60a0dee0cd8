"""A map as a cloud-optimized GeoTIFF."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from torchsar.core.errors import require_extra
from torchsar.io.decoding.gdal import environment
from torchsar.io.earth.coordinates import crs_of

Block = tuple[tuple[slice, slice], np.ndarray]
"""Rows and columns, and their (bands, rows, columns)."""


def write_cog(
    path: Path,
    crs: str,
    transform: Sequence[float],
    shape: Sequence[int],
    names: Sequence[str],
    blocks: Iterable[Block],
    tags: Mapping[str, str],
) -> None:
    """What no block covers is NaN. Overviews pick pixels, since neither dB nor a phase may be averaged."""
    require_extra("rasterio", "formats", "GeoTIFF")
    import rasterio.shutil

    draft, (rows, columns) = path.with_suffix(".draft"), shape
    layout = {"tiled": True, "interleave": "band", "sparse_ok": True, "BIGTIFF": "IF_SAFER", "nodata": math.nan}
    place = {"crs": rasterio.CRS.from_wkt(crs_of(crs).to_wkt()), "transform": rasterio.Affine(*transform)}
    with environment():
        with rasterio.open(draft, "w", "GTiff", columns, rows, len(names), dtype="float32", **place, **layout) as tiff:
            tiff.descriptions = tuple(names)
            tiff.update_tags(**tags)
            for (down, across), values in blocks:
                tiff.write(values, window=((down.start, down.stop), (across.start, across.stop)))
        packing = {"compress": "DEFLATE", "level": 1, "predictor": "YES", "num_threads": "ALL_CPUS"}
        rasterio.shutil.copy(draft, path, driver="COG", overview_resampling="NEAREST", bigtiff="IF_SAFER", **packing)
    draft.unlink()
