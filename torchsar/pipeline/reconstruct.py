"""`reconstruct`: the one call that the command line makes."""

import os
import time
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import torch

from torchsar.data import Data
from torchsar.errors import unknown
from torchsar.formats.combining import loaded
from torchsar.formats.image_file import ImageFile, Source, as_source
from torchsar.geometry import Grid
from torchsar.measurements.equalizing import equalized
from torchsar.measurements.options import ImagingOptions, Model, choose_device
from torchsar.measurements.pulses import keep_frequencies, require_pulses
from torchsar.memory import keeping_freed_memory
from torchsar.methods.anisotropy import Anisotropy
from torchsar.methods.base import Method, SolutionOnGrid
from torchsar.methods.iterative import SolverMethod
from torchsar.methods.registry import make_method
from torchsar.operators.pulsed import Backend
from torchsar.pipeline.focus import Focus, Mode
from torchsar.pipeline.focus_images import focus_image
from torchsar.pipeline.focus_pulses import focus_pulses
from torchsar.pipeline.result import Reconstruction
from torchsar.pipeline.subapertures import Subapertures
from torchsar.pipeline.team import SharedFolder, Team
from torchsar.pipeline.tiles import Tiles
from torchsar.solvers.driver import Progress


def reconstruct(
    data: Data | Source,
    method: str | Method = "point",
    *,
    grid: Grid | Mapping[str, Any] | None = None,
    subapertures: Mapping[str, float] | None = None,
    tiles: Mapping[str, int] | None = None,
    region_of_interest: bool | Literal["auto"] = "auto",
    model: Model = "auto",
    margin: bool = True,
    equalize: bool = True,
    autofocus: Mode = False,
    frequency_fraction: float = 1.0,
    seed: int = 0,
    device: str | torch.device = "auto",
    dtype: str | torch.dtype = "complex64",
    backend: Backend = "auto",
    progress: Progress | None = None,
    scratch: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Reconstruction:
    """Form an enhanced image of `data`. Further keywords are the method's settings, such as `weight` and `p`.

    The keywords are the command line's keys, with a mapping for each group: `grid` may give any of `shape`, `spacing`
    and `center`, and the rest is derived from the data. Gradients flow to the samples and to any `Learned` setting.
    With a `scratch` folder, a tiled image is instead kept in files there, and the same call resumes after a stop.

    >>> import torchsar as ts
    >>> data = ts.simulation.simulate(ts.simulation.Scatterers([[1, 2]], [3j]), ts.simulation.circular_aperture())
    >>> result = reconstruct(data, "point", p=1, weight=0.1, grid={"shape": (32, 32), "spacing": 0.25})
    >>> int((result.power > 0).sum()), round(result.image.imag.max().item(), 1)
    (1, 2.7)
    """
    started, source, recipe = time.perf_counter(), as_source(data), make_method(method, settings)
    options = ImagingOptions.of(
        grid,
        region_of_interest,
        seed,
        choose_device(device, getattr(data, "samples", None)),
        dtype,
        backend,
        progress,
        model,
        margin,
    )
    split, tiling = Subapertures.parse(subapertures, "subapertures."), Tiles.parse(tiles, "tiles.")
    source, gains = equalized(source) if equalize and isinstance(recipe, SolverMethod) else (source, {})
    if frequency_fraction != 1:
        source = keep_frequencies(require_pulses(source, "frequency_fraction"), frequency_fraction, seed)
    source, focus = focused(source, options, autofocus, split.width)

    on_disk = None
    if split.width is not None:
        solved = split.image(recipe, source, options)
    elif recipe.images_a_grid and tiling.apply_to(source, options):
        on_disk = None if scratch is None else Path(scratch)
        team = scratch.team if isinstance(scratch, SharedFolder) else Team()
        solved = tiling.fitted_to(source, options).image(recipe, source, options, on_disk, team)
    else:
        solved = image_whole(recipe, source, options)
    solution = replace(solved.solution, extras=solved.solution.extras | gains | (focus.extras if focus else {}))
    return Reconstruction(
        **vars(solution),
        focus=focus,
        power=solved.power,
        grid=solved.grid,
        method=recipe,
        seconds=time.perf_counter() - started,
        metadata=source.metadata,
        _matched=solved.matched,
        _source_grid=source.grid if isinstance(source, ImageFile) else None,
        _on_disk=on_disk,
    )


def focused(
    source: Source, options: ImagingOptions, mode: Mode, width: float | None = None
) -> tuple[Source, Focus | None]:
    """The data after autofocus, and what that found."""
    if mode is False:
        return source, None
    if mode is not True and mode not in ("phase", "track", "pga"):
        raise unknown("autofocus", mode, ("false", "true", "phase", "track", "pga"))
    with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):  # which slows each call
        if isinstance(source, ImageFile):
            return focus_image(source, options, mode)
        return focus_pulses(source if width is None else loaded(source), options, mode, width)


@keeping_freed_memory()
def image_whole(method: Method, source: Source, options: ImagingOptions) -> SolutionOnGrid:
    """All the data in one solve."""
    if isinstance(method, Anisotropy):
        return method.characterize(source, options)
    measurement = options.measure(source, method.working_images())
    own = method.isolated(measurement) if options.margin else measurement
    solution = measurement.blanked(method.form_image(own, options.progress))
    return SolutionOnGrid(solution, method.power(solution), measurement.grid, measurement)
