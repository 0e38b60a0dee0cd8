"""From power to grey levels, and from many pixels to few."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d_with_indices

from torchsar.core.errors import InputError
from torchsar.core.parameters import require_number

DbRange = float | Sequence[float] | None
_SAMPLES = 2**20
_LOOKS_SIDE = 4  # pixels: a mean over this many tells a dark surface from a null of speckle
_LOWEST, _HIGHEST_LOW, _NARROWEST = -70, -30, 28  # dB
_LONE = 7.0  # beyond the log of their number, by which the highest of some speckle exceeds their mean


@dataclass(frozen=True)
class Scale:
    """Grey levels from `low` to `high` dB, relative to the power `peak`."""

    peak: float
    low: float
    high: float = 0.0

    @classmethod
    def showing(cls, power: Tensor) -> "Scale":
        """From just under the darkest surfaces to the brightest pixels but a few, which would darken the rest."""
        return cls.of_strips([power], power.numel())

    @classmethod
    def of_strips(cls, strips: Iterable[Tensor], pixels: int) -> "Scale":
        """The same for a map of this many pixels, given some rows at a time."""
        peak, every, values, means = 0.0, 1 + 2 * (pixels // _SAMPLES), [], []
        for strip in strips:
            maps = strip.detach().cpu().reshape(-1, *strip.shape[-2:])
            peak = max(peak, float(maps.max()))
            values.append(maps.flatten()[::every].clone())
            means.append(avg_pool2d(maps, _LOOKS_SIDE, ceil_mode=True).flatten()[:: 1 + every // 16].clone())
        if math.isinf(peak):
            raise InputError("the power overflows; scale the data down, or set dtype=complex128")
        if not peak > 0:
            return cls(1.0, _HIGHEST_LOW)
        dark, bright = (
            10 * math.log10(np.quantile(each[each > 0], share) / peak) if each.any() else _LOWEST
            for each, share in ((torch.cat(means).double().numpy(), 0.01), (torch.cat(values).double().numpy(), 0.999))
        )
        low = min(max(dark - 4, _LOWEST), _HIGHEST_LOW)
        return cls(peak, round(low), round(min(max(bright + 2, low + _NARROWEST), 0)))

    def spanning(self, db_range: DbRange) -> "Scale":
        """This scale over the user's range: so many dB down from the peak, or [low, high]; None leaves it."""
        if db_range is None:
            return self
        if not isinstance(db_range, list | tuple):
            return replace(self, low=-require_number("db_range", db_range), high=0.0)
        is_pair = len(db_range) == 2 and all(isinstance(each, int | float) and math.isfinite(each) for each in db_range)
        if not is_pair or db_range[0] >= db_range[1]:
            raise InputError(f"db_range must be a span such as 40, or [low,high] such as [-50,-10]; got {db_range!r}")
        return replace(self, low=db_range[0], high=db_range[1])

    @property
    def absolute(self) -> tuple[int, int]:
        """Black and white, in whole dB above a power of 1."""
        return math.floor(self.low + 10 * math.log10(self.peak)), math.ceil(self.high + 10 * math.log10(self.peak))

    def decibels(self, power: Tensor) -> np.ndarray:
        """Power in dB, no lower than the scale."""
        return (10 * (power.detach().cpu().double().nan_to_num() / self.peak).log10()).clamp(min=self.low).numpy()

    def brightness(self, power: Tensor) -> np.ndarray:
        """From 0 at `low` to 1 at `high`."""
        return ((self.decibels(power) - self.low) / (self.high - self.low)).clip(0, 1)


class Reduced(NamedTuple):
    power: Tensor
    places: Tensor
    """The flat index of each block's brightest pixel."""


def reduced(power: Tensor, factor: int) -> Reduced:
    """Blocks of pixels as one: their mean, so that a surface keeps its level, but their maximum at a lone point."""
    maps = power.detach().cpu().nan_to_num().reshape(-1, *power.shape[-2:])
    highest, places = max_pool2d_with_indices(maps, (factor, factor), ceil_mode=True)
    means, count = avg_pool2d(maps, factor, ceil_mode=True), factor**2
    is_lone = highest * (count - 1) > (math.log(count) + _LONE) * (means * count - highest)
    shape = (*power.shape[:-2], *highest.shape[-2:])
    return Reduced(torch.where(is_lone, highest, means).reshape(shape), places.reshape(shape))
