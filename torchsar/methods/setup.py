"""Where and how a method computes, and the measurement that it gets."""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from torchsar.data import Data, PhaseHistory
from torchsar.errors import InputError
from torchsar.formats.image_file import ImageFile, Source
from torchsar.geometry import Geometry, Grid, as_tensor
from torchsar.memory import require_memory
from torchsar.methods import region_of_interest
from torchsar.methods.grids import GridRequest, grid_for_image, grid_for_pulses, warn_of_strain
from torchsar.methods.measurement import ImageMeasurement, Measurement, PulseMeasurement
from torchsar.operators.spotlight import Backend
from torchsar.solvers import Solution
from torchsar.solvers.driver import Progress


class Imaged(NamedTuple):
    """What a method makes of the data."""

    solution: Solution
    power: Tensor
    grid: Grid
    matched: Measurement | Tensor
    """The matched filter's power, or the measurement from which it can be had if anyone asks."""


@dataclass(frozen=True)
class Setup:
    """The arguments of `reconstruct` that every method shares. `like` has the device and the precision."""

    request: GridRequest
    like: Tensor
    backend: Backend
    seed: int
    region: bool | Literal["auto"]
    progress: Progress | None

    def measure(self, source: Source, images: int) -> Measurement:
        """The data on their grid, if there is room for `images` arrays per channel."""
        if isinstance(source, ImageFile):
            grid, window = grid_for_image(source.grid, self.request)
            self.require_room(grid, images * math.prod(source.shape[:-2]))
            return replace(ImageMeasurement.of(window_of(source, window).load(), grid, self.like), seed=self.seed)
        grid = grid_for_pulses(source.geometry, self.request)
        self.require_room(grid, images * math.prod(source.samples.shape[:-2]))
        return self.on_grid(self.focus(source, grid, source.geometry, filtering=True), grid)

    def focus(self, data: PhaseHistory, grid: Grid, geometry: Geometry, *, filtering: bool) -> PhaseHistory:
        """The data, cut to the grid's region if that is wanted. `geometry` is the one that the model will have."""
        wanted = region_of_interest.is_small(grid, geometry) if self.region == "auto" else self.region
        # Near the scene centre, exact ranges would change the phases of plane-wave data and gain nothing.
        exact = self.region is True or (wanted and region_of_interest.is_displaced(grid, geometry))
        exact = exact and data.metadata.get("wavefronts") != "plane"
        warn_of_strain(geometry, grid, recentred=exact)
        filtering = filtering and wanted and region_of_interest.is_large(data)
        return (
            region_of_interest.focus(data, grid, exact_ranges=exact, filtering=filtering)
            if exact or filtering
            else data
        )

    def on_grid(self, data: PhaseHistory, grid: Grid) -> PulseMeasurement:
        """Phase history on a grid that has been checked."""
        return replace(PulseMeasurement.of(data, grid, self.like, self.backend), seed=self.seed)

    def require_room(self, grid: Grid, images: int) -> int:
        """The bytes that this many images take, if they fit."""
        size = math.prod(grid.shape) * images * self.like.element_size()
        what = f"a grid of {grid.shape[0]}×{grid.shape[1]} pixels"
        require_memory(size, what, "set a smaller grid.shape or a larger grid.spacing", self.like.device)
        return size


def require_pulses(data: Source | Data, what: str) -> PhaseHistory:
    """`data`, if it is phase history."""
    if not isinstance(data, PhaseHistory):
        raise InputError(f"{what} needs phase history, but this is a formed image, which has no pulses")
    return data


def part_of(progress: Progress | None, index: int, count: int) -> Progress | None:
    """The progress hook for one of `count` equal stages."""
    return progress and (lambda done, most: progress(index * most + done, count * most))


def window_of(image: ImageFile, window: Grid) -> ImageFile:
    """The pixels of `window`, with zeros where it reaches beyond the image."""
    if window == image.grid:
        return image
    assert image.bands is not None
    left, top = (round(center / step) for center, step in zip(window.center, image.spacing, strict=True))
    bands = image.bands[0].shifted(left), image.bands[1].shifted(top)
    firsts = [
        shift + have // 2 - want // 2
        for shift, have, want in zip((top, left), image.shape[-2:], window.shape, strict=True)
    ]

    def pixels(*parts: slice) -> Tensor:
        inside, margins = [], []
        for part, first, count in zip(parts, firsts, image.shape[-2:], strict=True):
            start = min(max(part.start + first, 0), count - 1)
            inside.append(slice(start, max(min(part.stop + first, count), start + 1)))
            margins.append((start - part.start - first, part.stop + first - inside[-1].stop))
        values = pad(as_tensor("samples", image.pixels(*inside)), [max(each, 0) for each in (*margins[1], *margins[0])])
        return pad(values, [min(each, 0) for each in (*margins[1], *margins[0])])

    return replace(image, shape=(*image.shape[:-2], *window.shape), pixels=pixels, bands=bands)
