"""On what grid, device and precision data become a measurement."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from torchsar.data import PhaseHistory
from torchsar.errors import InputError, require_count, unknown
from torchsar.formats.combining import loaded
from torchsar.formats.image_file import ImageFile, Source
from torchsar.formats.pulse_file import PulseFile
from torchsar.geometry import Geometry, Grid
from torchsar.measurements import region_of_interest
from torchsar.measurements.base import Measurement
from torchsar.measurements.grids import (
    GridRequest,
    grid_for_image,
    grid_for_pulses,
    outruns_plane_waves,
    warn_of_strain,
)
from torchsar.measurements.images import ImageMeasurement
from torchsar.measurements.narrowing import narrowed
from torchsar.measurements.pulses import PulseMeasurement
from torchsar.measurements.windows import window_of
from torchsar.memory import require_memory
from torchsar.operators.pulsed import Backend
from torchsar.solvers.driver import Progress

Model = Literal["auto", "plane", "exact"]
_DTYPES = {"complex64": torch.complex64, "complex128": torch.complex128}


@dataclass(frozen=True)
class ImagingOptions:
    """The arguments of `reconstruct` that every method shares. `like` has the device and the precision."""

    request: GridRequest
    like: Tensor
    backend: Backend
    seed: int
    region: bool | Literal["auto"]
    progress: Progress | None
    model: Model = "auto"
    margin: bool = True

    @classmethod
    def of(
        cls,
        grid: Grid | Mapping[str, Any] | None = None,
        region_of_interest: bool | Literal["auto"] = "auto",
        seed: int = 0,
        device: str | torch.device = "auto",
        dtype: str | torch.dtype = "complex64",
        backend: Backend = "auto",
        progress: Progress | None = None,
        model: Model = "auto",
        margin: bool = True,
    ) -> "ImagingOptions":
        """Those arguments, checked."""
        if region_of_interest not in (True, False, "auto"):
            raise InputError(f"region_of_interest must be auto, true or false, got {region_of_interest!r}")
        if model not in get_args(Model):
            raise unknown("model", model, get_args(Model))
        like = torch.empty(0, dtype=choose_dtype(dtype), device=choose_device(device))
        return cls(
            GridRequest.of(grid),
            like,
            backend,
            require_count("seed", seed, 0),
            region_of_interest,
            progress,
            model,
            margin,
        )

    def measure(self, source: Source, images: int) -> Measurement:
        """The data on their grid, if there is room for `images` arrays per channel."""
        if isinstance(source, ImageFile):
            grid, window = grid_for_image(source.grid, self.request)
            self.require_room(grid, images * math.prod(source.shape[:-2]))
            return replace(ImageMeasurement.of(window_of(source, window).load(), grid, self.like), seed=self.seed)
        grid = grid_for_pulses(source.geometry, self.request)
        self.require_room(grid, images * math.prod(source.shape[:-2]))
        data, exact = self.focus(source, grid, source.geometry, filtering=True)
        return self.on_grid(data, grid, exact)

    @staticmethod
    def is_plane(data: PhaseHistory | PulseFile) -> bool:
        """Whether the data are marked as plane waves, which no `model` changes."""
        return data.metadata.get("wavefronts") == "plane"

    def wants_exact(
        self, data: PhaseHistory | PulseFile, geometry: Geometry, grid: Grid, recentred: bool = False
    ) -> bool:
        """Whether exact ranges are the model."""
        if self.is_plane(data) or self.model == "plane":
            return False
        return self.model == "exact" or outruns_plane_waves(geometry, grid, recentred=recentred)

    def focus(
        self, data: PhaseHistory | PulseFile, grid: Grid, geometry: Geometry, *, filtering: bool
    ) -> tuple[PhaseHistory, bool]:
        """The data, cut to the grid's region if that is wanted, and whether their model is exact ranges.

        `geometry` is the one that the model will have.
        """
        wanted = region_of_interest.is_small(grid, geometry) if self.region == "auto" else self.region
        # Near the scene centre, exact ranges would change the phases of plane-wave data and gain nothing.
        recentres = self.region is True or (wanted and region_of_interest.is_displaced(grid, geometry))
        recentres = recentres and not self.is_plane(data)
        exact = self.wants_exact(data, geometry, grid, recentres)
        warn_of_strain(geometry, grid, recentred=recentres, exact=exact or self.is_plane(data))
        if (
            filtering
            and region_of_interest.is_large(data)
            and (wanted or (isinstance(data, PulseFile) and self.region))
        ):
            data = narrowed(data, grid, exact=exact or recentres, trimmed=True)
        data = loaded(data)
        return region_of_interest.recentred(data, grid) if recentres and not exact else data, exact

    def on_grid(self, data: PhaseHistory, grid: Grid, exact: bool = False) -> PulseMeasurement:
        """Phase history on a grid that has been checked."""
        return replace(PulseMeasurement.of(data, grid, self.like, self.backend, exact), seed=self.seed)

    def require_room(self, grid: Grid, images: int) -> int:
        """The bytes that this many images take, if they fit."""
        size = math.prod(grid.shape) * images * self.like.element_size()
        what = f"a grid of {grid.shape[0]}×{grid.shape[1]} pixels"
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
