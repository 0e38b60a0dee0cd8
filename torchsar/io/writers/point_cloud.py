"""A volume as a binary PLY file."""

from pathlib import Path

import numpy as np
import torch

from torchsar.plotting.scale import Scale
from torchsar.products.view import ResultView

_MOST_POINTS = 2_000_000
# CloudCompare takes a property that is named so for a scalar field.
_PROPERTIES = {"x": "double", "y": "double", "z": "double", "scalar_power_db": "float"}


def write_point_cloud(result: ResultView, path: Path, scale: Scale) -> None:
    """The voxels that are not black on `scale`, brightest first, with the mean power of their channels."""
    grid = result.grid
    power = result.power.detach().cpu().nan_to_num().reshape(-1, *grid.shape).mean(0).flatten().double()
    (lit,) = torch.where(power > scale.peak * 10 ** (scale.low / 10))
    lit = lit[power[lit].argsort(descending=True)[:_MOST_POINTS]]
    layers, rows, columns = torch.unravel_index(lit, grid.shape)
    columns_of_file = grid.x[columns], grid.y[rows], grid.z[layers], 10 * power[lit].log10()
    points = np.empty(len(lit), [(name, "<f8" if kind == "double" else "<f4") for name, kind in _PROPERTIES.items()])
    for name, values in zip(_PROPERTIES, columns_of_file, strict=True):
        points[name] = values.numpy()
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(points)}"]
    header += [f"property {kind} {name}" for name, kind in _PROPERTIES.items()]
    path.write_bytes("\n".join([*header, "end_header\n"]).encode() + points.tobytes())
