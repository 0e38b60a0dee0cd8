"""`reconstruct`: the one call that the command line makes."""

import math
import time
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchsar.data import ComplexImage, Data, PhaseHistory
from torchsar.errors import InputError, unknown
from torchsar.geometry import Grid
from torchsar.memory import require_memory
from torchsar.methods.base import Method
from torchsar.methods.conventional import Matched, PolarFormat
from torchsar.methods.enhancement import Point, Region
from torchsar.methods.grids import GridRequest, grid_for_image, grid_for_pulses, warn_of_strain
from torchsar.methods.measurement import ImageMeasurement, Measurement, PulseMeasurement
from torchsar.methods.result import Reconstruction
from torchsar.operators.spotlight import Backend
from torchsar.solvers.driver import Progress

METHODS: dict[str, type[Method]] = {method.name: method for method in (Matched, PolarFormat, Point, Region)}
_DTYPES = {"complex64": torch.complex64, "complex128": torch.complex128}


def reconstruct(
    data: Data,
    method: str | Method = "point",
    *,
    grid: Grid | Mapping[str, Any] | None = None,
    device: str | torch.device = "auto",
    dtype: str | torch.dtype = "complex64",
    backend: Backend = "auto",
    progress: Progress | None = None,
    **settings: Any,
) -> Reconstruction:
    """Form an enhanced image of `data`. Further keywords are the method's settings, such as `weight` and `p`.

    `grid` may give any of `shape`, `spacing` and `center`; the rest is derived from the data. `backend` chooses the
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
    measurement = _measure(data, GridRequest.of(grid), recipe, like, backend)
    solution = recipe.solve(measurement, progress)
    return Reconstruction(
        **vars(solution),
        power=recipe.power(solution),
        method=recipe,
        seconds=time.perf_counter() - started,
        _measurement=measurement,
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


def _measure(data: Data, request: GridRequest, method: Method, like: Tensor, backend: Backend) -> Measurement:
    if isinstance(data, ComplexImage):
        grid, window = grid_for_image(data, request)
        _require_room(data, grid, method, like)
        return ImageMeasurement.of(data, grid, window, like)
    grid = grid_for_pulses(data.geometry, request)
    _require_room(data, grid, method, like)
    warn_of_strain(data.geometry, grid)
    return PulseMeasurement.of(data, grid, like, backend)


def _require_room(data: Data, grid: Grid, method: Method, like: Tensor) -> None:
    size = math.prod((*data.samples.shape[:-2], *grid.shape)) * method.working_images * like.element_size()
    what = f"a grid of {grid.shape[0]}×{grid.shape[1]} pixels"
    require_memory(size, what, "set a smaller grid.shape or a larger grid.spacing", like.device)
