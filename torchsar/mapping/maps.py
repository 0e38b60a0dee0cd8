"""`map.tiff`: of one result, or of the swaths of one product."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.version import RESULT_VERSION
from torchsar.geometry.georeference import Frame, GroundPlane
from torchsar.io.decoding.gdal import environment
from torchsar.io.decoding.pixels import quiet
from torchsar.io.earth.footprint import Footprint
from torchsar.io.earth.models import Sensor, model_of, placed_by
from torchsar.io.earth.terrain import read_dem
from torchsar.io.writers.cog import Block, write_cog
from torchsar.io.writers.geotiff import georeference_of
from torchsar.mapping.geocoding import Geocoder, Layer
from torchsar.mapping.grid import MapGrid
from torchsar.mapping.settings import MapSettings
from torchsar.products import Product
from torchsar.products.view import ResultView
from torchsar.solvers.driver import Progress

MAP = "map.tiff"
_ERASED = 1e-30
_MOSAIC_SIDE, _DEEPEST = 1024, 128  # pixels


def write_map(
    view: ResultView, kinds: Mapping[str, Product], settings: MapSettings, path: Path, progress: Progress | None
) -> dict[str, Any]:
    """The power and every real map among the extras. It returns what the report is to say of them."""
    footprint, frame = _placed(view, settings)
    grid = MapGrid.of(footprint, settings, (frame.height, frame.width))
    geocoder = Geocoder(footprint, frame, grid, list(_layers(view, kinds, settings)))

    def blocks() -> Iterator[Block]:
        for done, window in enumerate(windows := geocoder.windows(), 1):
            if (values := geocoder.block(window)) is not None:
                yield window, values
            if progress:
                progress(done, len(windows))

    facts = {"crs": grid.crs, "spacing (m)": grid.metres, "terrain": footprint.terrain.name, "bands": geocoder.names}
    tags = {"format_version": str(RESULT_VERSION), "terrain": footprint.terrain.name}
    write_cog(path, grid.crs, grid.transform, grid.shape, geocoder.names, blocks(), tags)
    return facts


def _placed(view: ResultView, settings: MapSettings) -> tuple[Footprint, Frame]:
    """Phase history has no file of pixels, so the result's own stand for one."""
    header, dem = view.header, None
    if view.source_grid is None or isinstance(header.georeference, GroundPlane):
        model, frame = placed_by(georeference_of(view), "map=true"), Frame(0.0, 0.0, 1.0, 1.0, view.grid.shape)
    else:
        model, frame = model_of(header, "map=true"), Frame.of(view.grid, view.source_grid, header.first_pixel)
        dem = read_dem(settings.dem, settings.geoid) if settings.dem and isinstance(model, Sensor) else None
    rows, columns = ((float(each[0]), float(each[-1])) for each in (frame.rows, frame.columns))
    return Footprint(header, model, rows, columns, dem), frame


def _layers(view: ResultView, kinds: Mapping[str, Product], settings: MapSettings) -> Iterator[Layer]:
    def read(name: str, factor: float, rows: slice, columns: slice) -> Tensor:
        values = view.rows_of(name, rows, columns)
        if name == "power" and not values.all():  # what a method has erased is not the same as no data
            values = torch.where(view.rows_of("matched", rows, columns) > 0, values.clamp(min=_ERASED / factor), values)
        return factor * values.reshape(-1, *values.shape[-2:])

    channels = view.channel_names or [view.header.polarization or "".join(view.header.channels)]
    names = [" ".join(filter(None, (settings.calibrate or "intensity", each, "(dB)"))) for each in channels]
    yield Layer(names, partial(read, "power", view.intensity_factor), in_db=True)
    for name, kind in kinds.items():
        if kind.is_map and name != "power" and view.extras[name].is_floating_point():
            count = math.prod(view.extras[name].shape[:-2])
            own = kind.layer_names(view, count) if count > 1 else [""]
            names = [f"{name} {each}".strip() for each in (own if len(own) == count else range(count))]
            yield Layer(names, partial(read, name, 1.0), getattr(kind, "may_be_averaged", True))


def merge_maps(parts: Sequence[Path], path: Path, tags: Mapping[str, str]) -> None:
    """Maps on one lattice as one. Where they overlap, a pixel is of the one in which it lies deepest."""
    import rasterio
    from scipy.ndimage import distance_transform_cdt  # slow to import

    with environment(), ExitStack() as stack:
        maps = [stack.enter_context(rasterio.open(each, driver="GTiff")) for each in parts]
        first, step = maps[0], maps[0].res[0]
        if any((each.crs, each.res) != (first.crs, first.res) for each in maps):
            raise InputError("the swaths' maps differ in their system or spacing; run again with overwrite=true")
        names = list(dict.fromkeys(name for each in maps for name in each.descriptions))
        west, north = min(each.bounds.left for each in maps), max(each.bounds.top for each in maps)
        corners = [(round((north - each.bounds.top) / step), round((each.bounds.left - west) / step)) for each in maps]
        shape = np.max([np.add(corner, each.shape) for corner, each in zip(corners, maps, strict=True)], 0).tolist()

        def blocks() -> Iterator[Block]:
            side, inner = _MOSAIC_SIDE + 2 * _DEEPEST, np.s_[..., _DEEPEST:-_DEEPEST, _DEEPEST:-_DEEPEST]
            for top, left in product(*(range(0, count, _MOSAIC_SIDE) for count in shape)):
                values, deepest = np.full((len(names), side, side), np.nan, np.float32), np.zeros((side, side), int)
                for (row, column), each in zip(corners, maps, strict=True):
                    if (own := _padded(each, top - row - _DEEPEST, left - column - _DEEPEST, side)) is not None:
                        depth = distance_transform_cdt(np.pad(~np.isnan(own).all(0), 1))[1:-1, 1:-1].clip(max=_DEEPEST)
                        is_deeper, deepest = depth > deepest, np.maximum(depth, deepest)
                        for name, band in zip(each.descriptions, own, strict=True):
                            values[names.index(name), is_deeper] = band[is_deeper]
                kept = values[inner][:, : shape[0] - top, : shape[1] - left]
                yield (slice(top, top + kept.shape[1]), slice(left, left + kept.shape[2])), kept

        write_cog(
            path, first.crs.to_wkt(), (step, 0, west, 0, -step, north), shape, names, blocks(), {**first.tags(), **tags}
        )


def tags_of(path: Path) -> dict[str, str]:
    """None, if it is no map."""
    import rasterio

    with environment(), quiet(), suppress(OSError), rasterio.open(path, driver="GTiff") as dataset:
        return dataset.tags()
    return {}


def _padded(dataset: Any, top: int, left: int, side: int) -> np.ndarray | None:
    """A square that may reach beyond it; None if it lies outside."""
    rows, columns = ((max(at, 0), min(at + side, count)) for at, count in zip((top, left), dataset.shape, strict=True))
    if rows[0] >= rows[1] or columns[0] >= columns[1]:
        return None
    margins = (0, 0), (rows[0] - top, top + side - rows[1]), (columns[0] - left, left + side - columns[1])
    return np.pad(dataset.read(window=(rows, columns)), margins, constant_values=np.nan)
