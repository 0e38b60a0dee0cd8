"""Data of any kind as a linear model on a grid, so that every method serves both."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.tensors import cast_like
from torchsar.core.tracking import is_tracked
from torchsar.data import Data
from torchsar.geometry import Grid
from torchsar.linalg.batch import largest, per_item, ratio, reciprocal
from torchsar.linalg.complex import cis, squared_magnitude, wrap
from torchsar.measurements.floor import floor_level
from torchsar.measurements.levels import Levels
from torchsar.measurements.residual_noise import residual_noise
from torchsar.operators import LinearOperator, Stacked
from torchsar.solvers.driver import Carry
from torchsar.solvers.problem import Problem

Generators = np.random.Generator | Sequence[np.random.Generator]
"""One for all the channels, or one for each item of a batch."""


@dataclass(frozen=True, eq=False)
class Measurement:
    """`samples ≈ operator(image)` for an image on `grid`. `fixed_levels` normalize it in place of its own."""

    data: Data
    grid: Grid
    """The pixels to solve for."""
    operator: LinearOperator
    """From an image (..., rows, columns), or a volume, to samples."""
    samples: Tensor
    """Pulses by frequencies, or the pixels of a formed image, after the plan's corrections."""
    fixed_levels: Levels | None
    start: Tensor | None = field(default=None, kw_only=True)
    """An image for the solver to start from."""
    carry: Carry | None = field(default=None, kw_only=True)
    """Or the whole state of the last solve."""
    seed: int = field(default=0, kw_only=True)
    """For what a search for a setting hides."""
    missing: Tensor | None = field(default=None, kw_only=True)
    """The pixels of the grid at which nothing was measured, and where the samples are made up."""
    noise_gain: float = field(default=1.0, kw_only=True)
    """The noise power in one of these samples, over that in one of the source's. Narrowing lowers it."""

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

    @property
    def matched_power(self) -> Tensor:
        """The power of the conventional image."""
        return squared_magnitude(self.reference.detach())

    @cached_property
    def levels(self) -> Levels:
        """What weights are relative to."""
        return self.fixed_levels or Levels.of_image(self.reference, self.operator.space_axes)

    @cached_property
    def floor(self) -> Tensor:
        """The level of the noise and the clutter, relative to the peak."""
        levels = self.levels
        return floor_level(self._problem(), levels)

    @cached_property
    def residual_noise(self) -> Tensor:
        """The noise power per sample that shows in what no image on the grid can fit, or zero."""
        return residual_noise(self._problem(), self.sample_order())

    def _problem(self) -> Problem:
        return Problem(self.operator, self.samples, adjoint=self.known_adjoint)

    @property
    def scale(self) -> Tensor | None:
        """The peak that a solver is to normalize by, if it is not to take that of its own matched filter."""
        if self.fixed_levels is None:
            return None
        return self.fixed_levels.peak.max() if self.operator.channel_axes else self.fixed_levels.peak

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

    @property
    def resolution(self) -> tuple[float, float]:
        """Metres along x and y."""
        return self.data.resolution

    def sample_order(self) -> Tensor:
        """In the shape of one channel's samples, their flat indices by rising azimuth and frequency."""
        shape = self.samples.shape[-2:]
        return torch.arange(shape.numel(), device="cpu").view(shape)

    def hide(self, share: float, random: Generators) -> tuple["Measurement", "Measurement"]:
        """What is left, and what is hidden: a random `share` of the pulses, or of a formed image's spectrum."""
        raise NotImplementedError

    def hide_singly(self, share: float, random: np.random.Generator) -> tuple["Measurement", "Measurement"]:
        """The same for single samples. What is left is then nearly as easy to image as the whole."""
        return self.hide(share, random)

    def with_operator(self, operator: LinearOperator, start: Tensor | None) -> "Measurement":
        """The same data under another operator, with the levels and the conventional image that they have now."""
        changed = replace(self, operator=operator, start=start)
        vars(changed).update(reference=self.reference, levels=self.levels)
        return changed

    def starting_after(self, image: Tensor) -> "Measurement":
        """To start a gradient step past the solution for a higher weight, whose zeros IRLS would otherwise keep."""
        slope = self.operator.adjoint(self.samples) - self.operator.normal(image)
        return self.with_operator(
            self.operator, image + slope * per_item(reciprocal(self.operator.max_gain(image)), slope)
        )

    def with_joint_channels(self) -> "Measurement":
        """With the channels as one problem."""
        if self.samples.ndim == 2:
            raise InputError("this method takes its channels together, so it needs several, but there is one")
        return self.with_operator(Stacked(self.operator, len(self.samples)), self.start)

    def error(self, image: Tensor) -> Tensor:
        """Per channel, `‖A·image − y‖² / ‖y‖²`."""
        return relative_error(self.operator(image), self.samples)

    def carrier(self) -> Tensor:
        """The phase ramp that takes an image from baseband to the middle of the measured band."""
        rates = self._band_middle()
        ramp = separable_phases(rates[0][..., None] * self.grid.x, rates[1][..., None] * self.grid.y, self.samples)
        if not self.grid.is_volume:
            return ramp
        return ramp.unsqueeze(-3) * cast_like(cis(wrap(rates[2][..., None] * self.grid.z)), ramp)[..., None, None]

    def restore(self, image: Tensor) -> Tensor:
        """An image of this model, as one of the data: with any phase that the model took out."""
        return image

    def to_model(self, image: Tensor) -> Tensor:
        """The inverse of `restore`."""
        return image

    def _band_middle(self) -> Tensor:
        """(axes, ...): the spatial frequency of the image, in rad/m along x, y and any z."""
        raise NotImplementedError


def relative_error(predicted: Tensor, samples: Tensor) -> Tensor:
    """Per channel, `‖predicted − samples‖² / ‖samples‖²`, at any scale."""
    unit = reciprocal(per_item(largest(samples, samples.ndim - 2), samples))
    return ratio(*(squared_magnitude(each * unit).sum((-2, -1)) for each in (predicted - samples, samples)))


def separable_phases(along_x: Tensor, along_y: Tensor, like: Tensor) -> Tensor:
    """`exp(j · (along_x + along_y))` as an image, wrapped before it is narrowed to the precision of `like`."""
    return cast_like(cis(wrap(along_y)), like)[..., :, None] * cast_like(cis(wrap(along_x)), like)[..., None, :]


def choose_hidden(present: Tensor, share: float, random: Generators) -> Tensor:
    """A random share of the true entries, but at least one, and never all; with several generators, of each item's."""
    if isinstance(random, Sequence):
        items = present.expand(len(random), *present.shape[-2:])
        return torch.stack([choose_hidden(own, share, each) for own, each in zip(items, random, strict=True)])
    places = present.flatten().nonzero()[:, 0]
    if len(places) < 2:
        raise InputError("too few measurements to hide any of them")
    count = min(max(round(share * len(places)), 1), len(places) - 1)
    chosen = torch.zeros_like(present).flatten()
    chosen[places[torch.from_numpy(random.permutation(len(places))[:count])]] = True
    return chosen.reshape(present.shape)
