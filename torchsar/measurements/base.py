"""Data of either kind as a linear model on a grid, so that every method serves both."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchsar.data import Data
from torchsar.errors import InputError
from torchsar.geometry import Grid
from torchsar.linalg.batch import largest, per_item, ratio, reciprocal
from torchsar.linalg.complex import cis, squared_magnitude, wrap
from torchsar.measurements.levels import Levels
from torchsar.operators import LinearOperator, Stacked
from torchsar.operators.storage import matching
from torchsar.solvers import Solution
from torchsar.solvers.driver import Carry
from torchsar.tracking import is_tracked


@dataclass(frozen=True, eq=False)
class Measurement:
    """`samples ≈ operator(image)` for an image on `grid`. `fixed_levels` normalize it in place of its own."""

    data: Data
    grid: Grid
    operator: LinearOperator
    samples: Tensor
    fixed_levels: Levels | None
    start: Tensor | None = field(default=None, kw_only=True)
    """An image for the solver to start from."""
    carry: Carry | None = field(default=None, kw_only=True)
    """Or the whole state of the last solve."""
    seed: int = field(default=0, kw_only=True)
    """For what a search of the weight hides."""
    missing: Tensor | None = field(default=None, kw_only=True)
    """The pixels of the grid at which nothing was measured, and where the samples are made up."""

    def matched(self, window: str = "none") -> Tensor:
        """The conventional image, in which a scatterer on a pixel keeps its amplitude."""
        raise NotImplementedError

    @property
    def known_adjoint(self) -> Tensor | None:
        """`Aᴴy`, if the conventional image has been made from it and it has no derivatives to go stale."""
        return (
            vars(self).get("_adjoint") if not any(map(is_tracked, (self.samples, *self.operator.tensors()))) else None
        )

    @cached_property
    def reference(self) -> Tensor:
        """The matched filter with no window."""
        return self.matched()

    @cached_property
    def levels(self) -> Levels:
        """What weights are relative to."""
        return self.fixed_levels or Levels.of_image(self.reference)

    @property
    def scale(self) -> Tensor | None:
        """The peak that a solver is to normalize by, if it is not to take that of its own matched filter."""
        if self.fixed_levels is None:
            return None
        return self.fixed_levels.peak.max() if isinstance(self.operator, Stacked) else self.fixed_levels.peak

    @property
    def frequency_share(self) -> float | Tensor:
        """Per channel, the share of the samples that are present in the pulses that have any."""
        return 1.0

    @property
    def count(self) -> Tensor:
        """Per channel, the number of samples that hold a measurement."""
        raise NotImplementedError

    @property
    def intensity_factor(self) -> Tensor:
        """Per channel, the conventional image's mean intensity over a surface of unit power in each pixel."""
        raise NotImplementedError

    def hide(self, share: float, random: np.random.Generator) -> tuple["Measurement", "Measurement"]:
        """What is left, and what is hidden: a random `share` of the pulses, or of a formed image's spectrum."""
        raise NotImplementedError

    def with_operator(self, operator: LinearOperator, start: Tensor | None) -> "Measurement":
        """The same data under another operator, with the levels and the conventional image that they have now."""
        changed = replace(self, operator=operator, start=start)
        vars(changed).update(reference=self.reference, levels=self.levels)
        return changed

    def error(self, image: Tensor) -> Tensor:
        """Per channel, `‖A·image − y‖² / ‖y‖²`."""
        size = per_item(largest(self.samples, self.samples.ndim - 2), self.samples)
        unit = reciprocal(size)
        energies = (
            squared_magnitude(each * unit).sum((-2, -1)) for each in (self.operator(image) - self.samples, self.samples)
        )
        return ratio(*energies)

    def carrier(self) -> Tensor:
        """The phase ramp that takes an image from baseband to the middle of the measured band."""
        rates = self._band_middle()
        return separable_phases(rates[0][..., None] * self.grid.x, rates[1][..., None] * self.grid.y, self.samples)

    def restore(self, solution: Solution) -> Solution:
        """A solution of this model, as an image of the data."""
        return solution

    def blanked(self, solution: Solution) -> Solution:
        """With NaN in every map where nothing was measured, and with those pixels as the extra `missing`."""
        if self.missing is None:
            return solution
        missing = self.missing

        def blank(values: Tensor) -> Tensor:
            if values.shape[-2:] != missing.shape[-2:]:
                return values
            in_any_channel = missing.reshape(-1, *missing.shape[-2:]).any(0)
            return torch.where(missing if values.shape == missing.shape else in_any_channel, torch.nan, values)

        extras = {name: blank(each) for name, each in solution.extras.items()}
        return replace(solution, image=blank(solution.image), extras=extras | {"missing": missing})

    def to_model(self, image: Tensor) -> Tensor:
        """The inverse of `restore`."""
        return image

    def _band_middle(self) -> Tensor:
        """(2, ...): the spatial frequency of the image, in rad/m along x and y."""
        raise NotImplementedError


def modulated(solution: Solution, phases: Tensor) -> Solution:
    """With the image, and each dictionary's part of it, times `phases`."""
    parts = {name: part * phases for name, part in solution.extras.items() if name.startswith("part_")}
    return replace(solution, image=solution.image * phases, extras=solution.extras | parts)


def separable_phases(along_x: Tensor, along_y: Tensor, like: Tensor) -> Tensor:
    """`exp(j · (along_x + along_y))` as an image, wrapped before it is narrowed to the precision of `like`."""
    return matching(cis(wrap(along_y)), like)[..., :, None] * matching(cis(wrap(along_x)), like)[..., None, :]


def choose_hidden(present: Tensor, share: float, random: np.random.Generator) -> Tensor:
    """A random share of the true entries, but at least one, and never all."""
    places = present.flatten().nonzero()[:, 0]
    if len(places) < 2:
        raise InputError("too few measurements to hide any of them")
    count = min(max(round(share * len(places)), 1), len(places) - 1)
    chosen = torch.zeros_like(present).flatten()
    chosen[places[torch.from_numpy(random.permutation(len(places))[:count])]] = True
    return chosen.reshape(present.shape)
