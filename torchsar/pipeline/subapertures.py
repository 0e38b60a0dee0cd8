"""Wide apertures as narrow ones: scatterers keep their response over a few degrees only."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from pydantic import NonNegativeFloat, PositiveFloat
from torch import Tensor

from torchsar.data import PhaseHistory
from torchsar.errors import InputError
from torchsar.formats.combining import stack_apertures
from torchsar.formats.image_file import Source
from torchsar.geometry import Geometry, typical_step
from torchsar.linalg import squared_magnitude
from torchsar.measurements.grids import grid_for_pulses
from torchsar.measurements.options import ImagingOptions
from torchsar.measurements.pulses import require_pulses
from torchsar.methods.base import Method, SolutionOnGrid
from torchsar.settings import Settings
from torchsar.solvers import Solution
from torchsar.solvers.driver import part_of

_BATCH_BYTES = 400e6
_SHORTEST_PART = 0.2  # of the width; a shorter remainder would smear its scatterers across the composite


class Subapertures(Settings):
    """How to split the aperture."""

    width: PositiveFloat | None = None
    """Degrees of azimuth in each part; null for the whole aperture at once."""
    overlap: NonNegativeFloat = 0.0
    """Degrees that neighbouring parts share."""

    def image(self, method: Method, data: Source, options: ImagingOptions) -> SolutionOnGrid:
        """Solve the parts in batches that fit a bound on memory, and compose their powers by the maximum."""
        if not method.splits():
            raise InputError(
                f"method {method.name!r} as set needs the whole aperture at once; leave out subapertures.width"
            )
        data = require_pulses(data, "subapertures.width")
        parts, middles = self.split(data)
        geometry = stack_apertures(parts[: len(middles)], {}).geometry
        grid = grid_for_pulses(geometry, options.request)
        size = max(1, int(_BATCH_BYTES // options.require_room(grid, method.working_images())))
        options.require_room(grid, method.working_images() + method.kept_images * len(parts))
        focused, exact = options.focus(data, grid, geometry, filtering=False)
        parts = parts if focused is data else self.split(focused, data.geometry)[0]

        solutions, matched = [], []
        for first in range(0, len(parts), size):
            measurement = options.on_grid(stack_apertures(parts[first : first + size], {}), grid, exact)
            own = method.isolated(measurement) if options.margin else measurement
            solutions.append(method.form_image(own, part_of(options.progress, first // size, -(-len(parts) // size))))
            matched.append(squared_magnitude(measurement.reference.detach()))
        shape = (*data.samples.shape[:-2], len(middles))
        solution = join(solutions, shape)
        power, strongest = method.power(solution).max(-3)
        extras = {**solution.extras, "azimuth": middles, "aspect": middles.to(power)[strongest]}
        return SolutionOnGrid(
            replace(solution, extras=extras), power, grid, torch.cat(matched).unflatten(0, shape).amax(-3)
        )

    def split(self, data: PhaseHistory, geometry: Geometry | None = None) -> tuple[list[PhaseHistory], Tensor]:
        """The parts of each channel in turn, and the middle azimuth of each part in degrees, by `geometry` if given."""
        assert self.width is not None
        if self.overlap >= self.width:
            raise InputError(f"subapertures.overlap={self.overlap:g} must be less than the width of {self.width:g}°")
        azimuth = (
            (geometry or data.geometry).azimuth.expand(data.samples.shape[:-1]).reshape(-1, data.samples.shape[-2])
        )
        step = float(typical_step(azimuth))
        first, last = float(azimuth.min()) - step / 2, float(azimuth.max()) + step / 2
        stride = self.width - self.overlap
        slack = max(_SHORTEST_PART * stride, min(1.5 * step, stride))
        count = 1 + max(0, math.ceil((last - first - self.width - slack) / stride))

        parts, middles = [], []
        for channel, angles in zip(data.channels(), azimuth, strict=True):
            for index in range(count):
                low = first + index * stride
                high = low + self.width if index < count - 1 else max(last, low + self.width)
                pulses = (angles >= low) & (angles < high) & channel.present.any(-1)
                if not pulses.any():
                    raise InputError(
                        f"the sub-aperture from {low:.4g}° to {high:.4g}° has no pulses; raise subapertures.width"
                    )
                parts.append(channel.select(pulses))
                middles.append((low + min(high, last)) / 2)
        return parts, torch.tensor(middles[:count], dtype=torch.float64, device="cpu")


def join(solutions: Sequence[Solution], batch_shape: Sequence[int]) -> Solution:
    """The solutions of consecutive batches as one. A history that ended early keeps its last value."""

    def joined(pieces: Sequence[Tensor], axis: int = 0) -> Tensor:
        return torch.cat(list(pieces), axis).unflatten(axis, batch_shape)

    def extended(history: Tensor, steps: int) -> Tensor:
        return torch.cat([history, history[-1:].expand(steps - len(history), -1)])

    history = {}
    for name in solutions[0].history:
        steps = max(len(each.history[name]) for each in solutions)
        history[name] = joined([extended(each.history[name], steps) for each in solutions], 1)
    image, status, iterations = (
        joined([getattr(each, field) for each in solutions]) for field in ("image", "status", "iterations")
    )
    extras = {name: joined([each.extras[name] for each in solutions]) for name in solutions[0].extras}
    return Solution(image, status, iterations, history, extras, solutions[0].solver)
