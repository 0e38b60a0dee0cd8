"""`reconstruct`: the one call that the command line makes."""

import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchsar.data import ComplexImage, Data, PhaseHistory
from torchsar.errors import InputError, require_count, unknown
from torchsar.formats.image_file import ImageFile, Source
from torchsar.geometry import Grid
from torchsar.methods.anisotropy import Anisotropy
from torchsar.methods.base import Method
from torchsar.methods.conventional import Matched, PolarFormat
from torchsar.methods.dedr import Dedr
from torchsar.methods.dictionary import Dictionary
from torchsar.methods.enhancement import Point, Region
from torchsar.methods.fused_lasso import FusedLasso
from torchsar.methods.grids import GridRequest
from torchsar.methods.joint import Joint
from torchsar.methods.result import Reconstruction
from torchsar.methods.setup import Setup, require_pulses
from torchsar.methods.tiling import Tiles
from torchsar.methods.wide_angle import Subapertures
from torchsar.operators.spotlight import Backend
from torchsar.parameters import Range, require_number
from torchsar.solvers.driver import Progress

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (Matched, PolarFormat, Point, Region, Dictionary, FusedLasso, Anisotropy, Dedr, Joint)
}
_DTYPES = {"complex64": torch.complex64, "complex128": torch.complex128}


def reconstruct(
    data: Data | ImageFile,
    method: str | Method = "point",
    *,
    grid: Grid | Mapping[str, Any] | None = None,
    subapertures: Mapping[str, float] | None = None,
    tiles: Mapping[str, int] | None = None,
    region_of_interest: bool | Literal["auto"] = "auto",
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
    setup = make_setup(
        grid, region_of_interest, seed, choose_device(device, getattr(data, "samples", None)), dtype, backend, progress
    )
    split, tiling = Subapertures.parse(subapertures, "subapertures."), Tiles.parse(tiles, "tiles.")
    if frequency_fraction != 1:
        source = keep_frequencies(require_pulses(source, "frequency_fraction"), frequency_fraction, seed)

    on_disk = None
    if split.width is not None:
        imaged = split.run(recipe, source, setup)
    elif isinstance(source, ImageFile) and tiling.apply_to(source, setup):
        on_disk = None if scratch is None else Path(scratch)
        imaged = tiling.run(recipe, source, setup, on_disk)
    elif tiling.size is not None and isinstance(source, PhaseHistory):
        raise InputError("tiles.size applies to a formed image; for phase history, choose a part with grid.center")
    else:
        imaged = recipe.run(source, setup)
    return Reconstruction(
        **vars(imaged.solution),
        power=imaged.power,
        grid=imaged.grid,
        method=recipe,
        seconds=time.perf_counter() - started,
        metadata=source.metadata,
        _matched=imaged.matched,
        _source_grid=source.grid if isinstance(source, ImageFile) else None,
        _on_disk=on_disk,
    )


def make_setup(
    grid: Grid | Mapping[str, Any] | None = None,
    region_of_interest: bool | Literal["auto"] = "auto",
    seed: int = 0,
    device: str | torch.device = "auto",
    dtype: str | torch.dtype = "complex64",
    backend: Backend = "auto",
    progress: Progress | None = None,
) -> Setup:
    """Those arguments of `reconstruct`, checked."""
    if region_of_interest not in (True, False, "auto"):
        raise InputError(f"region_of_interest must be auto, true or false, got {region_of_interest!r}")
    like = torch.empty(0, dtype=choose_dtype(dtype), device=choose_device(device))
    return Setup(GridRequest.of(grid), like, backend, require_count("seed", seed, 0), region_of_interest, progress)


def as_source(data: Data | ImageFile) -> Source:
    """Data in the form that methods take, in which an image need not be in memory."""
    if not isinstance(data, PhaseHistory | ComplexImage | ImageFile):
        raise InputError(f"data must come from ts.read, ts.PhaseHistory or ts.ComplexImage; got {type(data).__name__}")
    return ImageFile.of(data) if isinstance(data, ComplexImage) else data


def make_method(method: str | Method, settings: Mapping[str, Any]) -> Method:
    """A method by name, or a copy of one, with `settings` applied."""
    if isinstance(method, Method):
        checked = method.parse({**dict(method), **settings}, "method.")
        return method.model_copy(update=checked.pick(*settings))
    if not isinstance(method, str):
        raise InputError(
            f"method must be a name or one of ts.methods, got {type(method).__name__}; call a solver directly"
        )
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    return METHODS[method].parse(settings, "method.")


def choose_dtype(dtype: str | torch.dtype) -> torch.dtype:
    """complex64 or complex128."""
    name = str(dtype).removeprefix("torch.")
    if name not in _DTYPES:
        raise unknown("dtype", name, _DTYPES)
    return _DTYPES[name]


def choose_device(device: str | torch.device, samples: Tensor | None = None) -> torch.device:
    """The named device. `auto` is the one that the samples were moved to, or else CUDA if there is any."""
    if device == "auto":
        if samples is not None and not samples.is_cpu:
            return samples.device
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError):
        raise InputError(f"device {str(device)!r} is not available here; use device=cpu or device=auto") from None


def keep_frequencies(data: PhaseHistory, fraction: float, seed: int) -> PhaseHistory:
    """The selection Ψ of Gishkori and Mulgrew: a new random share of the frequencies for each pulse."""
    shape = data.samples.shape[-2:]
    count = max(1, round(require_number("frequency_fraction", fraction, Range(1)) * shape[1]))
    kept = np.random.default_rng(seed).random(shape).argsort(1) < count
    return PhaseHistory(data.samples, data.geometry, data.present & torch.from_numpy(kept), data.metadata)
