"""On what grid, device and precision data become a measurement."""

import math
from dataclasses import replace
from typing import Annotated, Any, Literal, get_args

import torch
from pydantic import BeforeValidator, SkipValidation
from torch import Tensor

from torchsar.core.errors import InputError, require_count, unknown
from torchsar.core.memory import require_memory
from torchsar.core.settings import Settings
from torchsar.data import Header, PhaseHistory
from torchsar.geometry import Geometry, Grid
from torchsar.geometry.grid import in_words
from torchsar.measurements.grids import GridRequest, is_too_large_for_plane_waves
from torchsar.measurements.pulses import PulseMeasurement
from torchsar.operators.pulsed import Backend

Model = Literal["auto", "plane", "exact"]

_DTYPES = {"complex64": torch.complex64, "complex128": torch.complex128}


def _require_model(model: Any) -> Any:
    if model not in get_args(Model):
        raise unknown("model", model, get_args(Model))
    return model


class MeasurementSettings(Settings):
    """On what grid, under what model, and on what device data become a measurement."""

    grid: Annotated[GridRequest, BeforeValidator(GridRequest.of)] = GridRequest()
    """Any of `shape`, `spacing` and `center`; the rest is derived from the data."""
    model: Annotated[Model, BeforeValidator(_require_model)] = "auto"
    """The wavefronts of phase history. `auto` takes exact ranges where plane waves would blur or move scatterers."""
    seed: Annotated[int, BeforeValidator(lambda seed: require_count("seed", seed, 0))] = 0
    """For whatever is drawn at random."""
    device: Any = "auto"
    """`auto`, `cpu`, `cuda` or any other of torch's. `auto` takes the samples' own, or else CUDA if there is any."""
    dtype: Any = "complex64"
    """`complex64` or `complex128`."""
    backend: Annotated[Backend, SkipValidation] = "auto"
    """The non-uniform FFT's implementation; `auto` chooses by the size, the precision and the device."""

    @property
    def like(self) -> Tensor:
        """An empty tensor on the device, and in the precision."""
        dtype, like = choose_dtype(self.dtype), torch.empty(0, dtype=torch.bool, device=choose_device(self.device))
        if like.is_mps and dtype == torch.complex128:
            raise InputError(f"{like.device} has no double precision; use dtype=complex64, or device=cpu")
        return like.to(dtype)

    def wants_exact(self, header: Header, geometry: Geometry, grid: Grid, recentred: bool = False) -> bool:
        """Whether exact ranges are the model. They never are for data that are marked as plane waves."""
        if "plane" in (header.wavefronts, self.model):
            return False
        return self.model == "exact" or is_too_large_for_plane_waves(geometry, grid, recentred=recentred)

    def on_grid(self, data: PhaseHistory, grid: Grid, exact: bool = False) -> PulseMeasurement:
        """Phase history on a grid that has been checked."""
        return replace(PulseMeasurement.of(data, grid, self.like, self.backend, exact), seed=self.seed)

    def require_room(self, grid: Grid, images: int) -> int:
        """The bytes that this many images take, if they fit."""
        size = math.prod(grid.shape) * images * self.like.element_size()
        what = f"a grid of {in_words(grid)}"
        require_memory(size, what, "set a smaller grid.shape or a larger grid.spacing", self.like.device)
        return size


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
