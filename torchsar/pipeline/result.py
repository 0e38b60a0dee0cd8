"""What a method returns, and how it is stored."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsar.geometry import Grid
from torchsar.linalg import squared_magnitude
from torchsar.measurements.base import Measurement
from torchsar.methods.base import Method
from torchsar.methods.former_names import overrides
from torchsar.output import exports, plotting, previews, result_tables
from torchsar.output.folder import staged, write_report
from torchsar.output.sicd import write_sicd
from torchsar.output.tables import write_table
from torchsar.pipeline.tile_stores import overview
from torchsar.solvers import Solution
from torchsar.version import FORMAT_VERSION, __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        shown = self
        if self._on_disk is not None:
            grid, maps = overview(self._on_disk, self.grid)
            image, power, matched = (maps.pop(name) for name in ("image", "power", "matched"))
            shown = replace(self, image=image, power=power, extras=maps, grid=grid, _matched=matched, _on_disk=None)
        return self.method.preview(shown) if overrides(self.method, "preview") else previews.preview(shown)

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
    tabulate = result.method.tables if overrides(result.method, "tables") else result_tables.tables
    for name, rows in tabulate(result).items():
        write_table(stage / f"{name}.csv", rows)
    result.preview().savefig(stage / "preview.png")
    if "weight_curve" in result.extras:
        weights, curves, chosen = (result.extras[name].cpu() for name in ("weight_path", "weight_curve", "weight"))
        by_noise = getattr(result.method, "weight", "") == "discrepancy"
        plotting.weight_curves(weights, curves, chosen, by_noise).savefig(stage / "weights.png")
    for name in exports.require_exports(export):
        (exports.write_tiff if name == "tiff" else exports.write_matlab)(stage / f"result.{name}", arrays)
    if "path" in result.metadata and result._source_grid is not None:
        write_sicd(result, result._source_grid, arrays["image"], stage / "result.nitf")
