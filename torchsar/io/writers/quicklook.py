"""`quicklook.png`: the first row or north on top, square pixels on the ground, and grey levels in absolute dB."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image, PngImagePlugin
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, avg_pool2d

from torchsar.core.errors import InputError
from torchsar.data import Header
from torchsar.data.header import rows_run_south
from torchsar.geometry.georeference import Georeference
from torchsar.io.decoding.gdal import environment
from torchsar.products.view import ResultView

QUICKLOOK = "quicklook.png"
BACKSCATTER_RANGE = (-30.0, 5.0)
"""dB: from calm water to a town."""
_LONGEST_SIDE, _STRIP_PIXELS = 2048, 2**21


def require_range(levels: object) -> tuple[float, float]:
    """Black and white, in dB."""
    is_pair = (
        isinstance(levels, list | tuple) and len(levels) == 2 and all(isinstance(each, int | float) for each in levels)
    )
    if not (isinstance(levels, list | tuple) and is_pair and -math.inf < levels[0] < levels[1] < math.inf):
        raise InputError(f"quicklook_range must be [low,high] in dB, such as [-25,0]; got {levels!r}")
    return float(levels[0]), float(levels[1])


def write_quicklook(view: ResultView, path: Path, levels: Sequence[float]) -> None:
    """Of the first channel."""
    header, (rows, columns) = view.header, view.grid.shape
    across, down = _ground_spacing(header, view)
    side = max(across, down, max(across * columns, down * rows) / _LONGEST_SIDE)
    block = max(1, int(side / down)), max(1, int(side / across))
    strips = (
        view.rows_of("power", each) for each in view.strips(block[0] * max(1, _STRIP_PIXELS // (block[0] * columns)))
    )
    shape = max(1, round(rows * down / side)), max(1, round(columns * across / side))
    power = view.intensity_factor * _reduced((each.reshape(-1, *each.shape[-2:])[0] for each in strips), block, shape)
    is_map = isinstance(header.georeference, Georeference) and header.georeference.transform
    has_y_up = not rows_run_south(header) if is_map else view.source_grid is None and header.axes.azimuth is None
    _write(path, power.flip(0) if has_y_up else power, levels)


def write_map_quicklook(source: Path, path: Path, levels: Sequence[float]) -> None:
    """Of a map's first band."""
    import rasterio

    with environment(), rasterio.open(source, driver="GTiff") as dataset:
        (rows, columns), block = dataset.shape, -(-max(dataset.shape) // _LONGEST_SIDE)
        height = block * max(1, _STRIP_PIXELS // (block * columns))
        windows = (((top, min(top + height, rows)), (0, columns)) for top in range(0, rows, height))
        strips = (10 ** torch.from_numpy(dataset.read(1, window=each) / 10) for each in windows)
        _write(path, _reduced(strips, (block, block), (-(-rows // block), -(-columns // block))), levels)


def _ground_spacing(header: Header, view: ResultView) -> tuple[float, float]:
    (x, y), place = view.grid.spacing, header.georeference
    if isinstance(place, Georeference) and place.transform:
        is_geographic = not header.has_spacing and place.crs is not None  # or it would have a spacing in metres
        a, b, _, d, e, latitude = place.transform
        return (
            (x * math.hypot(a, d) * math.cos(math.radians(latitude)), y * math.hypot(b, e)) if is_geographic else (x, y)
        )
    if header.sensor is not None and view.source_grid is not None:
        (row, column), (across, down) = header.first_pixel, view.source_grid.spacing
        middle = np.array([[row], [column]]) + np.array(view.source_grid.shape)[:, None] / 2
        lines, samples = middle + np.array([[0, 1, 0], [0, 0, 1]])
        here, below, beside = header.sensor.ground(lines, samples, header.sensor.height).T
        steps = np.linalg.norm(beside - here) * x / across, np.linalg.norm(below - here) * y / down
        return (float(steps[0]), float(steps[1])) if 0 < math.prod(steps) < math.inf else (x, y)
    is_slant = header.incidence and 0 < header.incidence < 90 and not header.detection
    stretch = 1 / math.sin(math.radians(header.incidence or 90)) if is_slant else 1.0
    return (x, y * stretch) if header.axes.azimuth == 0 else (x * stretch, y)


def _reduced(strips: Iterable[Tensor], block: tuple[int, int], shape: tuple[int, int]) -> Tensor:
    """The mean power of what is known, or NaN where most is not."""
    parts = (each.detach().cpu() for each in strips)
    pooled = [
        avg_pool2d(torch.stack([each.nan_to_num(), (~each.isnan()).to(each)]), block, ceil_mode=True) for each in parts
    ]
    sums, shares = adaptive_avg_pool2d(torch.cat(pooled, 1), shape)
    return torch.where(shares >= 0.5, sums / shares, torch.nan)


def _write(path: Path, power: Tensor, levels: Sequence[float]) -> None:
    """If pixels are missing, black is theirs alone, and transparent."""
    (low, high), is_missing, facts = levels, power.isnan(), PngImagePlugin.PngInfo()
    greys = (255 * (10 * power.double().log10() - low) / (high - low)).round().clamp(int(is_missing.any()), 255)
    facts.add_text("Description", f"black is {low:g} dB and white {high:g} dB")
    transparent = {"transparency": 0} if is_missing.any() else {}
    Image.fromarray(greys.nan_to_num(0).byte().numpy()).save(
        path, "PNG", compress_level=3, pnginfo=facts, **transparent
    )
