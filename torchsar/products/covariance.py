"""A covariance matrix per pixel, and the maps that are read from it."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsar.linalg import matrix_maps
from torchsar.linalg.batch import ratio
from torchsar.products.kinds import Map
from torchsar.products.quantities import Quantity
from torchsar.products.view import ResultView


class CovarianceMap(Map):
    """Complex, (channels, channels, rows, columns). It gives a colour composite, and maybe a PolSARpro folder.

    >>> CovarianceMap().blanked(torch.ones(2, 2, 1, 1), torch.tensor([False, True]).view(2, 1, 1)).flatten()
    tensor([1., nan, nan, nan])
    """

    def blanked(self, values: Tensor, missing: Tensor) -> Tensor:
        missing = missing.expand(values.shape[1:])
        return torch.where(missing[:, None] | missing, torch.nan, values)

    def calibrated(self, values: Tensor, gains: Tensor, intensity_factor: Tensor, signal_share: Tensor) -> Tensor:
        """The noise stays in, since taking it out could leave a matrix that is no covariance."""
        return values * (intensity_factor * gains[:, None] * gains)


class _OfPairs(Quantity):
    """Of the first channel with each later one."""

    def blanked(self, values: Tensor, missing: Tensor) -> Tensor:
        missing = missing.expand(len(values) + 1, *values.shape[1:])
        return torch.where(missing[:1] | missing[1:], torch.nan, values)

    def layer_names(self, view: ResultView, count: int) -> list[str]:
        return [f"{view.channel_names[0]} with {each}" for each in view.channel_names[1:]]


class _OfAll(Quantity):
    """One map for all the channels."""

    def layer_names(self, view: ResultView, count: int) -> list[str]:
        return [self.label]


class _Change(_OfAll):
    def blanked(self, values: Tensor, missing: Tensor) -> Tensor:
        """Where no two dates in a row were measured."""
        missing = missing.expand(2, *missing.shape) if missing.ndim == 2 else missing
        return torch.where((missing[1:] | missing[:-1]).all(0), torch.nan, values)

    def doubts(self, name: str, view: ResultView) -> list[str]:
        order = ", ".join(view.channel_names)
        doubt = f"the dates are taken in the order {order}; if that is wrong, name the files in turn"
        return [] if _is_in_order(view.channel_names) else [doubt]

    def _style(self, maps: np.ndarray, view: ResultView) -> tuple[dict[str, Any], dict[str, Any]]:
        from matplotlib import colormaps, colors, ticker  # slow to import

        names = ["no change", *view.channel_names[1:]]
        hues = colors.ListedColormap(["black", *colormaps["turbo"](np.linspace(0.15, 0.95, len(names) - 1))])
        labels = ticker.FixedFormatter([each.replace("$", "")[-16:] for each in names])
        key = {"ticks": ticker.FixedLocator(range(len(names))), "format": labels, "fraction": 0.28}
        return {"cmap": hues, "vmin": -0.5, "vmax": len(names) - 0.5}, key


def _is_in_order(names: Sequence[str]) -> bool:
    """By the dates in them, or else by their numbers. A folder's files come in the order of their text."""
    numbers = [[int(each) for each in re.findall(r"\d{8}", name)[:1] or re.findall(r"\d+", name)] for name in names]
    return not all(numbers) or numbers in (sorted(numbers), sorted(numbers, reverse=True))


POLARIMETRIC_MAPS = {
    "entropy": _OfAll(label="entropy", high=1),
    "anisotropy": _OfAll(label="anisotropy", high=1),
    "alpha": _OfAll(label="mean alpha angle (°)", high=90),
}
INTERFEROMETRIC_MAPS = {
    "phase": _OfPairs(label="rad", low=-math.pi, high=math.pi, colours="hsv", may_be_averaged=False),
    "coherence": _OfPairs(label="coherence", high=1, colours="gray"),
    "change": _Change(label="changed by this date", may_be_averaged=False),
}


def interferograms(covariance: Tensor) -> dict[str, Tensor]:
    """The phase of first · conj(later), which is NaN if either has no signal, and their coherence."""
    roots, entries = matrix_maps.diagonal(covariance).sqrt(), covariance[0, 1:]
    phase = torch.where(entries == 0, torch.nan, entries.angle())
    return {"phase": phase, "coherence": ratio(entries.abs(), roots[:1] * roots[1:])}
