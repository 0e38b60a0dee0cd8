"""Anisotropy characterization: how each scatterer's response changes with aspect."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Literal, Self

import numpy as np
import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from torchsar.analysis import weight_paths
from torchsar.analysis.locating import find_scatterers
from torchsar.analysis.responses import refit
from torchsar.data import PhaseHistory
from torchsar.dictionaries.angular import PULSE
from torchsar.errors import InputError, ModelWarning
from torchsar.formats.combining import stack_apertures
from torchsar.formats.image_file import Source
from torchsar.formats.tables import read_table
from torchsar.geometry import Geometry, Grid, azimuths, typical_step
from torchsar.linalg import squared_magnitude
from torchsar.measurements.grids import grid_for_pulses
from torchsar.measurements.options import ImagingOptions
from torchsar.measurements.pulses import require_pulses
from torchsar.memory import require_memory
from torchsar.methods.base import SolutionOnGrid
from torchsar.methods.iterative import IterativeMethod, Learnable, Weight
from torchsar.operators.aspect import AspectResponses, as_locations
from torchsar.solvers import AngularIRLS, GraphSearch, Problem, Solver, angular, graph_search
from torchsar.solvers.driver import Carry

_FULL_SOLVER_PULSES, _FULL_SOLVER_UNKNOWNS = 100, 600
_LEAST_SQUARES_RIDGE = 1e-6
_LEAST_WEIGHT = 1e-4
_LEAST_NOISE = 1e-10
_FEWEST_TO_REFIT = 8
_GAP = 6  # pulses


class Anisotropy(IterativeMethod):
    """Each scatterer's response over the whole aperture, as a few pulses from a dictionary of all widths and shifts."""

    name = "anisotropy"
    weight_path = (3.0, 1e-4, 5.0)
    images_a_grid = False

    locations: Path | list[list[float]] | None = None
    """[[x, y], ...] in metres, or a CSV file of them; null finds them in a wide-angle image."""
    max_scatterers: PositiveInt = 20
    """The most locations to find."""
    image_width: PositiveFloat = 5.0
    """Degrees in each sub-aperture of that image."""
    pulse: Literal["rectangular", "hamming", "triangle", "raised_triangle", "gaussian"] = PULSE  # type: ignore[assignment]
    """The shape of the atoms."""
    solver: Literal["auto", "quasi_newton", "search", "least_squares"] = "auto"
    """`auto` takes `quasi_newton` for small problems and `search` for large ones."""
    weight: Weight = "clutter"
    """Half the poster's α. `clutter` follows what no response at these locations can explain."""
    p: Learnable = angular.K
    """The poster's k, in (0, 2]."""
    epsilon: Learnable = angular.EPSILON
    """The final smoothing ε."""
    iterations: int = 100
    """The most steps of `quasi_newton`. The search ends by itself, and heeds neither this nor `tolerance`."""
    levels: int = graph_search.LEVELS
    """Rows in each guiding graph of the search."""
    atoms: int = graph_search.ATOMS
    """The most atoms that the search, or the refit, gives one location."""
    refit: bool | Literal["auto"] = "auto"
    """Fit the responses again with flashes of other shapes too; `auto` does unless a solver or a weight is given."""

    def splits(self) -> bool:
        return False

    def characterize(self, data: Source, options: ImagingOptions) -> SolutionOnGrid:
        """The responses, from the data themselves: this method's unknowns are no pixels of a grid."""
        data = require_pulses(data, "method 'anisotropy'")
        if options.like.is_mps:  # the solvers' systems need float64, which Apple's GPUs lack
            options = replace(options, like=options.like.cpu())
        azimuth, order = azimuths(data.geometry).sort(stable=True)
        data = data.select(order)
        parts = self._parts(azimuth, data.present.any(-1).reshape(-1, len(order)).all(0))
        stacks = [stack_apertures([channel.select(part) for part in parts], {}) for channel in data.channels()]
        # A wide aperture tells a scatterer from its aliases, so the search may go beyond the unambiguous scene.
        longest = max(data.geometry.folding_lengths)
        extent = (longest, longest) if data.geometry.is_wide else None
        grid = grid_for_pulses(stacks[0].geometry, options.request, extent)
        options.require_room(grid, 6 * len(parts))
        locations = self._locations(data, parts, grid, options)

        require_memory(
            40 * len(locations) * data.samples.numel(), f"a model of {len(locations)} locations", "use fewer"
        )
        operator = AspectResponses(data.geometry, locations, mask=data.mask)
        samples = data.samples.to(options.like)
        method, chosen = (
            self._search_weight(data, locations, samples, options.seed) if self.weight_is_chosen else (self, {})
        )
        solution = method.solver_for(operator, samples)(operator, samples, progress=options.progress)
        if self._refits():
            solution = replace(solution, image=self._refitted(operator, samples, solution.image, data.geometry))
        extras = {**solution.extras, **chosen, "locations": locations, "azimuth": azimuth, "responses": solution.image}
        if not (is_measured := data.present.any(-1)).all():
            extras["measured"] = is_measured
            _warn_of_gaps(is_measured, azimuth)
        image = _on_pixels(solution.image, locations, grid)
        composites = [squared_magnitude(options.on_grid(stack, grid).reference.detach()).amax(0) for stack in stacks]
        matched = torch.stack(composites).reshape(image.shape)
        return SolutionOnGrid(replace(solution, image=image, extras=extras), squared_magnitude(image), grid, matched)

    def _refits(self) -> bool:
        if self.refit != "auto":
            return self.refit
        follows_noise = isinstance(self.weight, str) and self.weight == "clutter"
        return self.solver == "auto" and follows_noise and self._put_trained_parameters is None

    def _refitted(self, operator: AspectResponses, samples: Tensor, responses: Tensor, geometry: Geometry) -> Tensor:
        problem = Problem(operator, samples.to(torch.complex128))
        noise = _noise(problem, operator)
        if noise is None or len(geometry.azimuth.unique()) < _FEWEST_TO_REFIT:
            if self.refit is True:
                raise InputError(f"refit needs more frequencies than locations, and {_FEWEST_TO_REFIT} angles or more")
            return responses
        guess = problem.to_data_units(responses, -1)
        fitted = refit(problem, guess, noise + _LEAST_NOISE, geometry, self.pulse, self.atoms)
        return problem.to_data_units(fitted).to(responses)

    def _search_weight(
        self, data: PhaseHistory, locations: Tensor, samples: Tensor, seed: int
    ) -> tuple[Self, dict[str, Tensor]]:
        """Every pulse has responses of its own, so single samples are hidden and not whole pulses."""
        hidden = torch.from_numpy(np.random.default_rng(seed).random(samples.shape[-2:]) < weight_paths.HIDDEN_SHARE)
        masks = (
            (data.present & ~hidden, data.present & hidden) if self.weight == "auto" else (data.present, data.present)
        )
        seen, judged = (AspectResponses(data.geometry, locations, mask=mask) for mask in masks)
        given, wanted = (samples * mask.to(samples.device) for mask in masks)

        carry = Carry()

        def error_at(weight: float) -> Tensor:
            responses = (
                self.model_copy(update={"weight": weight}).solver_for(seen, given)(seen, given, carry=carry).image
            )
            return squared_magnitude(judged(responses) - wanted).sum((-2, -1)) / squared_magnitude(wanted).sum((-2, -1))

        return self.along_path(error_at, wanted, masks[1].sum((-2, -1)).to(samples.device))

    def solver_for(self, operator: AspectResponses, samples: Tensor) -> Solver:
        """The solver for these settings and a problem of this size."""
        if self.solver == "least_squares":
            return AngularIRLS(self.pulse, weight=_LEAST_SQUARES_RIDGE, p=2, iterations=1, tolerance=2)
        if isinstance(self.weight, str) and self.weight != "clutter":
            raise InputError(f"weight must be a number above 0, clutter, auto or discrepancy; got {self.weight!r}")
        weight = _noise_weight(operator, samples, self.normalize) if isinstance(self.weight, str) else self.weight
        settings = {"weight": weight, **self.pick("p", "epsilon", "normalize")}
        count, pulses = operator.input_shape
        small = pulses <= _FULL_SOLVER_PULSES and count * pulses <= _FULL_SOLVER_UNKNOWNS
        is_trained = self._put_trained_parameters is not None
        if self.solver == "search" or (self.solver == "auto" and not (small or is_trained)):
            return GraphSearch(self.pulse, **settings, **self.pick("levels", "atoms"))
        return self._with_trained_parameters(AngularIRLS(self.pulse, **(settings | self.loop)))

    def specimen(self) -> Solver:
        if self.solver in ("search", "least_squares"):
            raise InputError(f"solver={self.solver} has nothing to train; use quasi_newton")
        weight = torch.ones((), device="cpu") if isinstance(self.weight, str) else self.weight
        return AngularIRLS(self.pulse, weight=weight, **self.pick("p", "epsilon"), **self.loop)

    def _parts(self, azimuth: Tensor, usable: Tensor) -> list[Tensor]:
        """The pulses of half-overlapping sub-apertures, so that no flash falls between two."""
        first, span = float(azimuth[0]), float(azimuth[-1] - azimuth[0])
        width = max(self.image_width, 4 * float(typical_step(azimuth)))
        count = 1 + max(0, round(2 * (span - width) / width))
        starts = [first + (span - width) * index / max(count - 1, 1) for index in range(count)]
        parts = [((azimuth >= start - 1e-9) & (azimuth <= start + width + 1e-9) & usable) for start in starts]
        return [part.nonzero()[:, 0] for part in (parts if count > 1 else [usable]) if part.any()]

    def _locations(self, data: PhaseHistory, parts: list[Tensor], grid: Grid, options: ImagingOptions) -> Tensor:
        if self.locations is not None:
            return as_locations(
                read_table(self.locations, "xy", 2) if isinstance(self.locations, Path) else self.locations
            )
        strongest = max(data.channels(), key=lambda channel: float(channel.samples.detach().norm()))
        found = find_scatterers(strongest, parts, grid, self.max_scatterers, options)
        if len(found) == 0:
            raise InputError("no scatterer stands out of the wide-angle image; give method.locations")
        return found


def _warn_of_gaps(is_measured: Tensor, azimuth: Tensor) -> None:
    if (
        len(azimuth) >= _GAP
        and (is_gap := (~is_measured).reshape(-1, len(azimuth)).unfold(1, _GAP, 1).all(2).any(0)).any()
    ):
        where = float(azimuth[int(is_gap.int().argmax())])
        message = f"{_GAP} or more pulses in a row are missing, from {where:.4g}°, so a flash there may be lost"
        warnings.warn(message, ModelWarning, stacklevel=2)


def _noise(problem: Problem, operator: AspectResponses) -> Tensor | None:
    """Per sample, from what free responses leave over. With no more frequencies than locations they leave nothing."""
    count, pulses = operator.input_shape
    present = operator.mask.expand(*problem.batch_shape, *operator.output_shape).sum(-1)
    spare = (present - count).clamp(min=0).sum(-1).to(problem.scale.device)
    if (spare < pulses / 2).any():
        return None
    gram = angular.pulse_gram(problem).movedim(-1, -3)
    free = (torch.linalg.pinv(gram, rtol=1e-9, hermitian=True) @ problem.backprojection.mT[..., None])[..., 0].mT
    return 2 * problem.misfit(free, problem.normal(free)) / spare


def _noise_weight(operator: AspectResponses, samples: Tensor, normalize: bool) -> Tensor | float:
    """An atom must explain more than the best of all atoms would find in noise."""
    problem = Problem(operator, samples.to(torch.complex128), normalize)
    noise, (count, pulses) = _noise(problem, operator), operator.input_shape
    if noise is None:
        if not normalize:
            raise InputError("with normalize=false and so few frequencies, give weight as a number")
        return angular.WEIGHT
    floor = _LEAST_WEIGHT * problem.peak(problem.backprojection) ** 2 / problem.normal.diagonal[..., 0, 0]
    return torch.maximum(noise * math.log(count * pulses**2 + 1), floor)[..., None, None]


def _on_pixels(responses: Tensor, locations: Tensor, grid: Grid) -> Tensor:
    """Each scatterer's strongest response, on its nearest pixel if it lies on the grid."""
    peaks = responses.take_along_dim(responses.abs().argmax(-1, keepdim=True), -1)[..., 0]
    column, row = (
        ((locations[:, axis] - line[0]) / grid.spacing[axis]).round().long()
        for axis, line in enumerate((grid.x, grid.y))
    )
    inside = (row >= 0) & (row < grid.shape[0]) & (column >= 0) & (column < grid.shape[1])
    index = (row * grid.shape[1] + column)[inside].to(peaks.device)
    image = peaks.new_zeros(*peaks.shape[:-1], grid.shape[0] * grid.shape[1])
    return image.index_add(-1, index, peaks[..., inside]).unflatten(-1, grid.shape)
