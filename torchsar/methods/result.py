"""What a method returns, and how it is stored."""

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchsar import __version__
from torchsar.formats.output import FORMAT_VERSION, staged, write_report, write_table
from torchsar.geometry import Grid
from torchsar.linalg import squared_magnitude
from torchsar.methods.base import Method
from torchsar.methods.measurement import Measurement
from torchsar.solvers import Solution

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

    @property
    def matched_power(self) -> Tensor:
        """The power of the matched filter on the same grid."""
        matched = self._matched
        return matched if isinstance(matched, Tensor) else squared_magnitude(matched.reference.detach())

    def compose(self, powers: Tensor) -> Tensor:
        """Power maps shaped like `image`, reduced as `power` is: to the maximum over any sub-apertures."""
        return powers.amax(-3) if "aspect" in self.extras else powers

    @property
    def channel_labels(self) -> list[str]:
        """What to add to a title for each channel."""
        if self.power.ndim == 2:
            return [""]
        names = self.metadata.get("channels") or [f"channel {n}" for n in range(len(self.power))]
        return [f", {name}" for name in names]

    def preview(self) -> "Figure":
        """A matplotlib figure that sets the matched filter beside the result."""
        return self.method.preview(self)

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
        }

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write `result.npz`, `preview.png` and `report.json`: all of them, or none."""
        with staged(Path(folder), overwrite) as stage:
            write_files(self, stage)
            write_report(stage, self.report())


def write_files(result: Reconstruction, stage: Path) -> None:
    """Everything but the report."""
    tensors = {"image": result.image, "power": result.power, "x": result.grid.x, "y": result.grid.y, **result.extras}
    arrays: dict[str, Any] = {name: tensor.numpy(force=True) for name, tensor in tensors.items()}
    np.savez(stage / "result.npz", format_version=FORMAT_VERSION, **arrays)
    for name, rows in result.method.tables(result).items():
        write_table(stage / f"{name}.csv", rows)
    result.preview().savefig(stage / "preview.png")
