"""`reconstruct`: the one call that the command line makes."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsar.data import ComplexImage, Data, PhaseHistory
from torchsar.errors import InputError, require_count, unknown
from torchsar.formats.combining import stack_apertures
from torchsar.geometry import Grid
from torchsar.memory import require_memory
from torchsar.methods.base import Method
from torchsar.methods.conventional import Matched, PolarFormat
from torchsar.methods.dictionary import Dictionary
from torchsar.methods.enhancement import Point, Region
from torchsar.methods.fused_lasso import FusedLasso
from torchsar.methods.grids import GridRequest, grid_for_image, grid_for_pulses, warn_of_strain
from torchsar.methods.measurement import ImageMeasurement, Measurement, PulseMeasurement
from torchsar.methods.result import Reconstruction
from torchsar.methods.wide_angle import Subapertures, join
from torchsar.operators.spotlight import Backend
from torchsar.parameters import Range, require_number
from torchsar.solvers import Solution
from torchsar.solvers.driver import Progress

METHODS: dict[str, type[Method]] = {
    method.name: method for method in (Matched, PolarFormat, Point, Region, Dictionary, FusedLasso)
}
_BATCH_BYTES = 400e6
_DTYPES = {"complex64": torch.complex64, "complex128": torch.complex128}


def reconstruct(
    data: Data,
    method: str | Method = "point",
    *,
    grid: Grid | Mapping[str, Any] | None = None,
    subapertures: Mapping[str, float] | None = None,
    frequency_fraction: float = 1.0,
    seed: int = 0,
    device: str | torch.device = "auto",
    dtype: str | torch.dtype = "complex64",
    backend: Backend = "auto",
    progress: Progress | None = None,
    **settings: Any,
) -> Reconstruction:
    """Form an enhanced image of `data`. Further keywords are the method's settings, such as `weight` and `p`.

    `grid` may give any of `shape`, `spacing` and `center`; the rest is derived from the data. `subapertures`, with
    a `width` and an optional `overlap` in degrees, images the parts of a wide aperture and composes them by the
    maximum. `frequency_fraction` keeps that share of each pulse's samples, drawn by `seed`. `backend` chooses the
    non-uniform FFT. Gradients flow to the samples and to any `Learned` setting.

    >>> import torchsar as ts
    >>> data = ts.simulation.simulate(ts.simulation.Scatterers([[1, 2]], [3j]), ts.simulation.circular_aperture())
    >>> result = reconstruct(data, "point", p=1, weight=0.1, grid={"shape": (32, 32), "spacing": 0.25})
    >>> int((result.power > 0).sum()), round(result.image.imag.max().item(), 1)
    (1, 2.7)
    """
    started = time.perf_counter()
    if not isinstance(data, PhaseHistory | ComplexImage):
        raise InputError(f"data must be a PhaseHistory or a ComplexImage, as `read` returns; got {type(data).__name__}")
    recipe = make_method(method, settings)
    like = torch.empty(0, dtype=choose_dtype(dtype), device=choose_device(device, data.samples))
    if frequency_fraction != 1:
        data = keep_frequencies(_pulses(data, "frequency_fraction"), frequency_fraction, seed)
    if not (subapertures is None or isinstance(subapertures, Mapping)):
        raise InputError(f"subapertures must be a mapping such as {{'width': 5}}, got {subapertures!r}")
    request, split = GridRequest.of(grid), Subapertures.parse(subapertures or {}, "subapertures.")
    matched: Measurement | Tensor
    if split.width is None:
        matched = _measure(data, request, recipe, like, backend)
        solution, grid = recipe.solve(matched, progress), matched.grid
        power = recipe.power(solution)
    else:
        solution, power, matched, grid = _wide_angle(
            _pulses(data, "subapertures.width"), split, request, recipe, like, backend, progress
        )
    seconds = time.perf_counter() - started
    return Reconstruction(
        **vars(solution),
        power=power,
        grid=grid,
        method=recipe,
        seconds=seconds,
        metadata=data.metadata,
        _matched=matched,
    )


def make_method(method: str | Method, settings: Mapping[str, Any]) -> Method:
    """A method by name, or a copy of one, with `settings` applied."""
    if isinstance(method, Method):
        return method.parse({**dict(method), **settings}, "method.")
    if not isinstance(method, str) or method not in METHODS:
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
    kept = np.random.default_rng(require_count("seed", seed, 0)).random(shape).argsort(1) < count
    return PhaseHistory(data.samples, data.geometry, data.present & torch.from_numpy(kept), data.metadata)


def _pulses(data: Data, key: str) -> PhaseHistory:
    if not isinstance(data, PhaseHistory):
        raise InputError(f"{key} applies to phase history, but this is a formed image")
    return data


def _measure(data: Data, request: GridRequest, method: Method, like: Tensor, backend: Backend) -> Measurement:
    images = math.prod(data.samples.shape[:-2]) * method.working_images()
    if isinstance(data, ComplexImage):
        grid, window = grid_for_image(data, request)
        _require_room(grid, images, like)
        return ImageMeasurement.of(data, grid, window, like)
    grid = grid_for_pulses(data.geometry, request)
    _require_room(grid, images, like)
    warn_of_strain(data.geometry, grid)
    return PulseMeasurement.of(data, grid, like, backend)


def _wide_angle(
    data: PhaseHistory,
    split: Subapertures,
    request: GridRequest,
    method: Method,
    like: Tensor,
    backend: Backend,
    progress: Progress | None,
) -> tuple[Solution, Tensor, Tensor, Grid]:
    """The solution of every part, their composite power, their matched filters, and the grid."""
    parts, middles = split.split(data)
    geometry = stack_apertures(parts[: len(middles)], {}).geometry
    grid = grid_for_pulses(geometry, request)
    working = _require_room(grid, method.working_images(), like)
    _require_room(grid, method.working_images() + method.kept_images * len(parts), like)
    warn_of_strain(geometry, grid)

    size, solutions, matched = max(1, int(_BATCH_BYTES // working)), [], []
    for first in range(0, len(parts), size):
        measurement = PulseMeasurement.of(stack_apertures(parts[first : first + size], {}), grid, like, backend)
        report = progress and partial(_overall, progress, first // size, math.ceil(len(parts) / size))
        solutions.append(method.solve(measurement, report))
        matched.append(measurement.reference.detach())
    shape = (*data.samples.shape[:-2], len(middles))
    solution = join(solutions, shape)
    power, strongest = method.power(solution).max(-3)
    extras = {**solution.extras, "azimuth": middles, "aspect": middles.to(power)[strongest]}
    return replace(solution, extras=extras), power, torch.cat(matched).unflatten(0, shape), grid


def _overall(progress: Progress, batch: int, batches: int, done: int, most: int) -> None:
    progress(batch * most + done, batches * most)


def _require_room(grid: Grid, images: int, like: Tensor) -> int:
    """The bytes that this many images take, if they fit."""
    size = math.prod(grid.shape) * images * like.element_size()
    what = f"a grid of {grid.shape[0]}×{grid.shape[1]} pixels"
    require_memory(size, what, "set a smaller grid.shape or a larger grid.spacing", like.device)
    return size
