"""`reconstruct`: the one call that the command line makes."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsar.data import ComplexImage, Data, PhaseHistory
from torchsar.errors import InputError, require_count, unknown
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
    setup = Setup(GridRequest.of(grid), like, backend, require_count("seed", seed, 0), progress)
    if not (subapertures is None or isinstance(subapertures, Mapping)):
        raise InputError(f"subapertures must be a mapping such as {{'width': 5}}, got {subapertures!r}")
    split = Subapertures.parse(subapertures or {}, "subapertures.")
    if frequency_fraction != 1:
        data = keep_frequencies(require_pulses(data, "frequency_fraction"), frequency_fraction, seed)
    imaged = recipe.run(data, setup) if split.width is None else split.run(recipe, data, setup)
    return Reconstruction(
        **vars(imaged.solution),
        power=imaged.power,
        grid=imaged.grid,
        method=recipe,
        seconds=time.perf_counter() - started,
        metadata=data.metadata,
        _matched=imaged.matched,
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
    kept = np.random.default_rng(seed).random(shape).argsort(1) < count
    return PhaseHistory(data.samples, data.geometry, data.present & torch.from_numpy(kept), data.metadata)
