"""What a method returns, and how it is stored."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsar import __version__, plotting
from torchsar.errors import ModelWarning
from torchsar.formats import export as exports
from torchsar.formats import sicd
from torchsar.formats.image_file import read_window
from torchsar.formats.output import FORMAT_VERSION, staged, write_report, write_table
from torchsar.geometry import Grid
from torchsar.linalg import squared_magnitude
from torchsar.methods.base import Method
from torchsar.methods.measurement import Measurement
from torchsar.solvers import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OVERVIEW_PIXELS = 680


@dataclass(frozen=True, eq=False, kw_only=True)
class Reconstruction(Solution):
    """A `Solution` that knows its grid and its method, and can show and save itself.

    >>> import torchsar as ts
    >>> data = ts.simulation.simulate(ts.simulation.Scatterers([[1, 2]], [3j]), ts.simulation.circular_aperture())
    >>> result = ts.reconstruct(data, "matched", grid=ts.Grid(shape=(32, 32), spacing=0.25))
    >>> round(result.power.max().item(), 2), result.grid.x[result.power.amax(0).argmax()].item()
    (9.0, 1.0)
    """

    power: Tensor
    grid: Grid
    method: Method
    seconds: float
    metadata: Mapping[str, Any]
    _matched: Measurement | Tensor
    _source_grid: Grid | None = None
    _on_disk: Path | None = None

    @property
    def matched_power(self) -> Tensor:
        """The power of the matched filter on the same grid."""
        matched = self._matched
        return matched if isinstance(matched, Tensor) else squared_magnitude(matched.reference.detach())

    def preview(self) -> "Figure":
        """A matplotlib figure that sets the matched filter beside the result."""
        return self.method.preview(self if self._on_disk is None else _overview(self, self._on_disk))

    def report(self) -> dict[str, Any]:
        """The settings and the course of the run."""
        return {
            "torchsar": __version__,
            "source": dict(self.metadata),
            "method": {"name": self.method.name, **dict(self.method)},
            "grid": asdict(self.grid),
            "device": str(self.image.device),
            "seconds": self.seconds,
            "converged": self.converged,
            "iterations": self.iterations,
            "messages": self.messages,
            "history": self.history,
            **{name: values for name, values in self.extras.items() if name.startswith("weight")},
        }

    def figures(self) -> dict[str, float]:
        """What a sweep tabulates: the share of the data left unexplained, where that can be had, and the time."""
        figures = {"seconds": self.seconds, "iterations": int(self.iterations.max())}
        if isinstance(self._matched, Tensor):
            return figures
        with torch.no_grad():
            error = self._matched.error(self._matched.to_model(self.image))
        return {"residual (dB)": float(10 * error.mean().log10()), **figures}

    def save(
        self, folder: str | os.PathLike[str], *, overwrite: bool = False, export: str | Sequence[str] = ()
    ) -> None:
        """Write `result.npz`, `preview.png` and `report.json`, whole or not at all. `export` adds `tiff` or `mat`."""
        with staged(Path(folder), overwrite) as stage:
            write_files(self, stage, export)
            write_report(stage, self.report())


def write_files(result: Reconstruction, stage: Path, export: str | Sequence[str]) -> None:
    """Everything but the report."""
    tensors = {"image": result.image, "power": result.power, "x": result.grid.x, "y": result.grid.y, **result.extras}
    arrays = {"format_version": np.array(FORMAT_VERSION)} | {
        name: each.numpy(force=True) for name, each in tensors.items()
    }
    exports.write_npz(stage / "result.npz", arrays, result._on_disk)
    for name, rows in result.method.tables(result).items():
        write_table(stage / f"{name}.csv", rows)
    result.preview().savefig(stage / "preview.png")
    if "weight_curve" in result.extras:
        weights, curves, chosen = (result.extras[name].cpu() for name in ("weight_path", "weight_curve", "weight"))
        by_noise = getattr(result.method, "weight", "") == "discrepancy"
        plotting.weight_curves(weights, curves, chosen, by_noise).savefig(stage / "weights.png")
    for name in exports.require_exports(export):
        (exports.write_tiff if name == "tiff" else exports.write_matlab)(stage / f"result.{name}", arrays)
    if "path" in result.metadata and result._source_grid is not None:
        _write_sicd(result, result._source_grid, arrays["image"], stage / "result.nitf")


def _write_sicd(result: Reconstruction, source: Grid, image: np.ndarray, target: Path) -> None:
    grid = result.grid
    left, top = (
        round(float(ours[0] - theirs[0]) / step)
        for ours, theirs, step in zip((grid.x, grid.y), (source.x, source.y), source.spacing, strict=True)
    )
    inside = min(top, left) >= 0 and top + grid.shape[0] <= source.shape[0] and left + grid.shape[1] <= source.shape[1]
    if grid.spacing != source.spacing or not inside or image.ndim != 2:
        warnings.warn(
            "no SICD is written, since the grid is not made of the input's own pixels", ModelWarning, stacklevel=2
        )
        return
    row, column = result.metadata["first pixel"]
    processing = {"version": __version__, "method": result.method.name} | {
        key: str(value) for key, value in result.method
    }
    sicd.write(target, image, Path(result.metadata["path"]), (row + top, column + left), processing)


def _overview(result: Reconstruction, folder: Path) -> Reconstruction:
    """A result on disk at the size of a picture: of each block, the pixel that is brightest in the first channel."""
    (rows, columns), (dx, dy) = result.grid.shape, result.grid.spacing
    factor = -(-max(rows, columns) // _OVERVIEW_PIXELS)
    mapped = {file.stem: np.load(file, mmap_mode="r") for file in folder.glob("*.npy")}
    strips: dict[str, list[Tensor]] = {name: [] for name in mapped}
    for top in range(0, rows, factor):
        window = (..., slice(top, top + factor), slice(None))
        parts = {
            name: torch.from_numpy(read_window(each.filename, each.offset, each.dtype, each.shape, window))
            for name, each in mapped.items()
        }
        for name, part in parts.items():
            guide = parts["matched" if name == "matched" else "power"].reshape(-1, *part.shape[-2:])[:1]
            places = torch.nn.functional.max_pool2d_with_indices(guide, (factor, factor), ceil_mode=True)[1].flatten()
            strips[name].append(part.flatten(-2)[..., places])
    maps = {name: torch.stack(each, -2) for name, each in strips.items()}
    image, power, matched = (maps.pop(name) for name in ("image", "power", "matched"))
    grid = Grid(power.shape[-2:], (dx * factor, dy * factor), result.grid.center)
    return replace(result, image=image, power=power, extras=maps, grid=grid, _matched=matched, _on_disk=None)
