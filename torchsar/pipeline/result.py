"""What a method returns, and how it is stored."""

import io
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsar.core.parameters import Learned
from torchsar.core.version import RESULT_VERSION, __version__
from torchsar.corrections.autofocus.focus import Focus
from torchsar.data import Header
from torchsar.geometry import Grid
from torchsar.geometry.grid import in_words
from torchsar.io.writers import exports
from torchsar.io.writers.folder import staged, write_report
from torchsar.io.writers.geotiff import georeference_of, write_geotiffs
from torchsar.io.writers.layers import tiff_layers
from torchsar.io.writers.pictures import write_pictures
from torchsar.io.writers.point_cloud import write_point_cloud
from torchsar.io.writers.polsarpro import write_polsarpro
from torchsar.io.writers.quicklook import (
    BACKSCATTER_RANGE,
    QUICKLOOK,
    require_range,
    write_map_quicklook,
    write_quicklook,
)
from torchsar.io.writers.sicd import write_sicd
from torchsar.io.writers.tables import write_table
from torchsar.mapping.maps import MAP, write_map
from torchsar.mapping.settings import MapSettings
from torchsar.measurements.base import Measurement
from torchsar.methods.base import Method
from torchsar.pipeline.calibrating import doubts_of_level
from torchsar.pipeline.forming import INTENSITY_FACTOR, MISSING, Products
from torchsar.pipeline.tile_stores import read_part
from torchsar.plotting import drawing
from torchsar.plotting.scale import DbRange, Scale, reduced
from torchsar.products import Scalar
from torchsar.products.kinds import Rows
from torchsar.products.preview import panels, preview
from torchsar.products.responses import Aspect
from torchsar.products.search_record import SEARCH, SearchRecord
from torchsar.products.view import ResultView
from torchsar.solvers import Solution, Stop
from torchsar.solvers.driver import Progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OVERVIEW_PIXELS = 680
_NOTEBOOK_DOTS = 80  # per inch


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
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
    focus: Focus | None = None
    """What autofocus found, if it was asked for."""
    _matched: Measurement | Tensor
    _header: Header = field(default_factory=Header)
    _products: Products = field(default_factory=dict)
    _source_grid: Grid | None = None
    _mapping: MapSettings | None = None
    _on_disk: Path | None = None

    @cached_property
    def matched_power(self) -> Tensor:
        """The power of the matched filter on the same grid."""
        matched = self._matched
        return matched if isinstance(matched, Tensor) else matched.matched_power

    @property
    def intensity_factor(self) -> float:
        """Over a surface, `power` times this is the mean intensity of the input, or of its matched filter.

        It is 1 unless `power` is a map of mean power, which counts per pixel and not per resolution cell.
        """
        return float(self.extras[INTENSITY_FACTOR].mean()) if INTENSITY_FACTOR in self.extras else 1.0

    @property
    def tuned(self) -> dict[str, Any]:
        """The settings that `tune` chose, as keywords with which `reconstruct` repeats this result; else empty."""
        record = self._kinds.get(SEARCH)
        return record.settings(self.extras) if isinstance(record, SearchRecord) else {}

    @property
    def _tuned_words(self) -> list[str]:
        """The same for the command line, for each problem."""
        record = self._kinds.get(SEARCH)
        return record.words(self.extras) if isinstance(record, SearchRecord) else []

    def rows_of(self, name: str, rows: slice, columns: slice | None = None) -> Tensor:
        """Part of `image`, `power`, `matched` (its power) or an extra map. Of a result on disk, only that is read."""
        columns = columns or slice(None)
        if self._on_disk is not None:
            return read_part(self._on_disk, name, (rows, columns))
        if name == "matched":
            return self.matched_power[..., rows, columns]
        return (self.extras | {"image": self.image, "power": self.power})[name][..., rows, columns]

    def preview(self, db_range: DbRange = None) -> "Figure":
        """A matplotlib figure that sets the matched filter beside the result.

        `db_range` is the span of the grey levels below the matched filter's peak, or their [low, high] in dB.
        """
        return self._preview(view_of(self).grey_scale(db_range))

    @property
    def _kinds(self) -> Products:
        """Of the extras that it has."""
        return {name: kind for name, kind in self._products.items() if name in self.extras}

    def _preview(self, scale: Scale) -> "Figure":
        if self._on_disk is not None:
            return self._overview()._preview(scale)
        return preview(view_of(self), self._kinds, self._panels(), scale)

    def _panels(self) -> dict[str, Tensor]:
        return panels(view_of(self), self._kinds)

    def _tables(self) -> dict[str, Rows]:
        view = view_of(self)
        return {file: rows for name, kind in self._kinds.items() for file, rows in kind.tables(name, view).items()}

    def _overview(self) -> "Reconstruction":
        """At the size of a preview. The other maps are read where the first channel's power is highest."""
        factor = math.ceil(max(self.grid.shape) / _OVERVIEW_PIXELS)
        others = ["image", *(name for name, kind in self._kinds.items() if kind.is_map and name != "power")]
        others = [name for name in others if name != self.method.gives().covariance]  # no preview shows it
        parts: dict[str, list[Tensor]] = {name: [] for name in ("power", "matched", *others)}
        for rows in view_of(self).strips(8 * factor):
            power, places = reduced(self.rows_of("power", rows), factor)
            parts["power"].append(power)
            parts["matched"].append(reduced(self.rows_of("matched", rows), factor).power)
            for name in others:
                parts[name].append(self.rows_of(name, rows).flatten(-2)[..., places.reshape(-1, *places.shape[-2:])[0]])
        maps = {name: torch.cat(each, -2) for name, each in parts.items()}
        image, power, matched = (maps.pop(name) for name in ("image", "power", "matched"))
        grid = Grid(power.shape[-2:], [factor * step for step in self.grid.spacing], self.grid.center)
        return replace(
            self, image=image, power=power, extras=self.extras | maps, grid=grid, _matched=matched, _on_disk=None
        )

    def __repr__(self) -> str:
        return f"<Reconstruction {self.summary()}>"

    def _repr_png_(self) -> bytes:
        """What a notebook shows."""
        content = io.BytesIO()
        self.preview().savefig(content, format="png", dpi=_NOTEBOOK_DOTS)
        return content.getvalue()

    def summary(self) -> str:
        """The method, the grid, the time and how the solve ended, in a line."""
        spacing = "×".join(f"{step:.4g}" for step in self.grid.spacing)
        size = in_words(self.grid) + (f" of {spacing} m" if self._header.has_spacing else "")
        channels = "".join(f", {count} channels," for count in self.power.shape[: -len(self.grid.shape)])
        parts = [f"{self.method.name}: {size}{channels} in {self.seconds:.1f} s"]
        for name, kind in self._kinds.items():
            if isinstance(kind, Scalar) and kind.reported:
                values = self.extras[name]
                parts.append(f"{name} {values.mean() if values.is_complex() else values.median():.3g}")
        if words := self._tuned_words:
            parts.append(
                f"tuned to {words[0]}" + f" (the first of {len(words)}; see the report)" * (len(set(words)) > 1)
            )
        if steps := int(self.iterations.max()):
            parts.append(f"{steps} iteration{'s' * (steps > 1)}")
            # A fixed depth, as in a trained solver, is no fault.
            if getattr(self.method, "tolerance", None) is not None or (self.status == Stop.NOT_FINITE).any():
                parts.append(" / ".join(sorted(set(self.messages))))
        if (gains := self.extras.get("band_gains")) is not None:
            parts.append(f"evened out {20 * (gains.max() / gains.min()).log10():.0f} dB across the band")
        return "; ".join(parts + ([self.focus.summary()] if self.focus else []))

    def report(self) -> dict[str, Any]:
        """The settings and the course of the run."""
        settings = {key: value.value.detach() if isinstance(value, Learned) else value for key, value in self.method}
        reported = {name: self.extras[name] for name, kind in self._kinds.items() if kind.reported}
        own = {
            "torchsar": __version__,
            "source": dict(self.metadata),
            "method": {"name": self.method.name, **settings},
            "solver": self.solver,
            "grid": asdict(self.grid),
            "device": str(self.image.device),
            "intensity_factor": self.intensity_factor,
            "seconds": self.seconds,
            "converged": self.converged,
            "iterations": self.iterations,
            "messages": self.messages,
            "history": self.history,
            **({"calibrated": self._mapping.calibrate} if self._mapping and self._mapping.calibrate else {}),
            **({"tuned": words} if (words := self._tuned_words) else {}),
            **({"autofocus": self.focus.report()} if self.focus else {}),
        }
        return own | {f"extras.{name}" if name in own else name: each for name, each in reported.items()}

    def figures(self) -> dict[str, float]:
        """What a sweep tabulates: the share of the data left unexplained, where that can be had, and the time."""
        figures = {"seconds": self.seconds, "iterations": int(self.iterations.max())}
        if isinstance(self._matched, Tensor) or MISSING in self.extras:
            return figures
        with torch.no_grad():
            error = self._matched.error(self._matched.to_model(self.image))
        return {"residual (dB)": float(10 * error.mean().log10()), **figures}

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        export: str | Sequence[str] = (),
        db_range: DbRange = None,
        quicklook_range: Sequence[float] | None = None,
    ) -> None:
        """Write `result.npz`, the pictures and `report.json`, whole or not at all. `export` adds `tiff` or `mat`.

        A result that was made with `map=True` is geocoded here, into `map.tiff`.
        """
        with staged(Path(folder), overwrite) as stage:
            write_report(stage, self.report() | write_files(self, stage, export, db_range, quicklook_range))


def view_of(result: Reconstruction) -> ResultView:
    """What the writers and the figures take."""
    gives = result.method.gives()
    return ResultView(
        image=result.image,
        power=result.power,
        extras=result.extras,
        rows_of=result.rows_of,
        grid=result.grid,
        source_grid=result._source_grid,
        header=result._header,
        title=gives.title or result.method.name,
        is_mean_power=gives.mean_power,
        is_composite=any(isinstance(kind, Aspect) for kind in result._kinds.values()),
        has_gaps=MISSING in result.extras,
        intensity_factor=result.intensity_factor,
        covariance=gives.covariance if gives.covariance in result.extras else None,
    )


def write_files(
    result: Reconstruction,
    stage: Path,
    export: str | Sequence[str],
    db_range: DbRange,
    quicklook_range: Sequence[float] | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Everything but the report, which is to hold what this returns."""
    view = view_of(result)
    scale = view.grey_scale(db_range)
    tensors = {"image": result.image, "power": result.power, "x": result.grid.x, "y": result.grid.y, **result.extras}
    if result.grid.is_volume:
        tensors["z"] = result.grid.z
        write_point_cloud(view, stage / "points.ply", scale)
    arrays = {"format_version": np.array(RESULT_VERSION)} | {
        name: each.numpy(force=True) for name, each in tensors.items()
    }
    exports.write_npz(stage / "result.npz", arrays, result._on_disk)
    for name, rows in result._tables().items():
        write_table(stage / f"{name}.csv", rows)
    figures = {file: each for name, kind in result._kinds.items() for file, each in kind.figures(name, view).items()}
    if focus := result.focus:
        sheet = drawing.focus_sheet(
            (focus.before, focus.after), focus.grid, focus.phase_error, focus.offsets, focus.axis
        )
        figures["autofocus"] = drawing.name_axes(sheet, view.header)
    for name, figure in (figures | {"preview": result._preview(scale)}).items():
        drawing.write_png(figure, stage / f"{name}.png")
    write_pictures(view.from_above(), stage, scale)
    write_polsarpro(view, stage)
    layers = tiff_layers(view, {name: kind for name, kind in result._kinds.items() if kind.has_tiff})
    for name in exports.require_exports(export):
        if name == "mat":
            exports.write_matlab(stage / "result.mat", arrays)
        elif georeference := georeference_of(view.from_above()):
            write_geotiffs(view, layers, georeference, stage)
        else:
            exports.write_tiffs(view, layers, stage)
    if not (result._mapping and result._mapping.calibrate):  # its polynomials would calibrate it once more
        write_sicd(view, {"method": result.method.name, **dict(result.method)}, stage / "result.nitf")
    facts = {"picture": {"black (dB)": scale.low, "white (dB)": scale.high, "0 dB": scale.peak}}
    mapping = result._mapping or MapSettings()
    is_backscatter = mapping.calibrate and not doubts_of_level(view)
    low, high = require_range(quicklook_range or (BACKSCATTER_RANGE if is_backscatter else scale.absolute))
    facts["quicklook"] = {"black (dB)": low, "white (dB)": high}
    if mapping.map:
        facts["map"] = write_map(view, result._kinds, mapping, stage / MAP, progress)
        write_map_quicklook(stage / MAP, stage / QUICKLOOK, (low, high))
    else:
        write_quicklook(view.from_above(), stage / QUICKLOOK, (low, high))
    return facts
