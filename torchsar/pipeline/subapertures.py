"""Wide apertures as narrow ones: scatterers keep their response over a few degrees only."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.tensors import typical_step
from torchsar.corrections.region_of_interest import for_region
from torchsar.data import PhaseHistory
from torchsar.data.source import require_pulses
from torchsar.data.stacking import stack_apertures
from torchsar.geometry import Geometry
from torchsar.measurements.base import Measurement
from torchsar.measurements.grids import grid_for_pulses
from torchsar.pipeline.forming import Picture, Products, form_image
from torchsar.pipeline.partition import Execution, Partition
from torchsar.pipeline.settings import Subapertures
from torchsar.products import Curve
from torchsar.products.responses import Aspect
from torchsar.solvers import Solution
from torchsar.solvers.driver import part_of

_BATCH_BYTES = 400e6
_SHORTEST_PART = 0.2  # of the width; a shorter remainder would smear its scatterers across the composite


class InSubapertures(Partition):
    """The parts are solved in batches that fit a bound on memory, and their powers are composed by the maximum."""

    is_composite = True

    def measurements(self) -> Iterator[Measurement]:
        return self._batches()[0]

    def form(self, execution: Execution) -> Picture:
        measurements, batches, middles = self._batches()
        solutions, powers, matched, products = [], [], [], Products()
        for index, measurement in enumerate(measurements):
            picture = form_image(self.method, measurement, self.margin, part_of(execution.progress, index, batches))
            products, count = products | picture.products, len(measurement.samples)
            extras = {name: products[name].batched(name, each, count) for name, each in picture.solution.extras.items()}
            solutions.append(replace(picture.solution, extras=extras))
            powers.append(picture.power)
            matched.append(measurement.matched_power)

        shape = (*self.source.shape[:-2], len(middles))
        power, strongest = torch.cat(powers).unflatten(0, shape).max(-3)
        conventional = torch.cat(matched).unflatten(0, shape).amax(-3)
        whole = Picture(join(solutions, shape), products, power, measurement.grid, conventional)
        extras = {"azimuth": middles, "aspect": middles.to(power)[strongest]}
        return whole.with_extras(extras, {"azimuth": Curve(), "aspect": Aspect()})

    def _batches(self) -> tuple[Iterator[Measurement], int, Tensor]:
        """Their measurements, their number, and the middle azimuth of each part."""
        settings, needs, data = self.settings, self.method.needs(), require_pulses(self.source, "subapertures.width")
        parts, middles = split(data, settings.subapertures)
        geometry = stack_apertures(parts[: len(middles)]).geometry
        grid = grid_for_pulses(geometry, settings.grid)
        size = max(1, int(_BATCH_BYTES // settings.require_room(grid, needs.working_images)))
        settings.require_room(grid, needs.working_images + needs.kept_images * len(parts))
        local, exact = for_region(data, grid, geometry, settings, settings.region_of_interest, filtering=False)
        parts = parts if local is data else split(local, settings.subapertures, data.geometry)[0]
        firsts = range(0, len(parts), size)
        batches = (settings.on_grid(stack_apertures(parts[first : first + size]), grid, exact) for first in firsts)
        return batches, len(firsts), middles


def split(
    data: PhaseHistory, settings: Subapertures, geometry: Geometry | None = None
) -> tuple[list[PhaseHistory], Tensor]:
    """The parts of each channel in turn, and the middle azimuth of each part in degrees, by `geometry` if given."""
    assert settings.width is not None
    if settings.overlap >= settings.width:
        raise InputError(
            f"subapertures.overlap={settings.overlap:g} must be less than the width of {settings.width:g}°"
        )
    azimuth = (geometry or data.geometry).azimuth.expand(data.samples.shape[:-1]).reshape(-1, data.samples.shape[-2])
    step = float(typical_step(azimuth))
    first, last = float(azimuth.min()) - step / 2, float(azimuth.max()) + step / 2
    stride = settings.width - settings.overlap
    slack = max(_SHORTEST_PART * stride, min(1.5 * step, stride))
    count = 1 + max(0, math.ceil((last - first - settings.width - slack) / stride))

    parts, middles = [], []
    for channel, angles in zip(data.channels(), azimuth, strict=True):
        for index in range(count):
            low = first + index * stride
            high = low + settings.width if index < count - 1 else max(last, low + settings.width)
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
    names = dict.fromkeys(name for each in solutions for name in each.extras)
    extras = {name: joined(_of_one_size(name, solutions)) for name in names}
    return Solution(image, status, iterations, history, extras, solutions[0].solver)


def _of_one_size(name: str, solutions: Sequence[Solution]) -> list[Tensor]:
    """A batch that lacks an extra, or the end of one, has zeros there: a dictionary adds atoms for some scenes only."""
    given = [each.extras[name] for each in solutions if name in each.extras]
    size = tuple(map(max, zip(*(each.shape[1:] for each in given), strict=True)))
    pieces = [given[0].new_zeros(len(each.image), *size) for each in solutions]
    for piece, solution in zip(pieces, solutions, strict=True):
        if (values := solution.extras.get(name)) is not None:
            piece[tuple(map(slice, values.shape))] = values
    return pieces
