"""A covariance matrix per pixel, and the maps that are read from it."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsar.linalg import matrix_maps
from torchsar.linalg.batch import ratio
from torchsar.products.kinds import Map
from torchsar.products.quantities import Quantity
from torchsar.products.view import ResultView

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CovarianceMap(Map):
    """Complex, (channels, channels, rows, columns). It gives a colour composite, and maybe a PolSARpro folder.

    >>> CovarianceMap().blanked(torch.ones(2, 2, 1, 1), torch.tensor([False, True]).view(2, 1, 1)).flatten()
    tensor([1., nan, nan, nan])
    """

    def blanked(self, values: Tensor, missing: Tensor) -> Tensor:
        missing = missing.expand(values.shape[1:])
        return torch.where(missing[:, None] | missing, torch.nan, values)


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
    def figures(self, name: str, view: ResultView) -> "dict[str, Figure]":
        return Quantity.figures(replace(self, high=len(view.power) - 1), name, view)


POLARIMETRIC_MAPS = {
    "entropy": _OfAll(label="entropy", high=1),
    "anisotropy": _OfAll(label="anisotropy", high=1),
    "alpha": _OfAll(label="mean alpha angle (°)", high=90),
}
INTERFEROMETRIC_MAPS = {
    "phase": _OfPairs(label="rad", low=-math.pi, high=math.pi, colours="hsv", may_be_averaged=False),
    "coherence": _OfPairs(label="coherence", high=1, colours="gray"),
    "change": _Change(
        label="the date that differs from the one before; 0 for none", colours="magma", may_be_averaged=False
    ),
}


def interferograms(covariance: Tensor) -> dict[str, Tensor]:
    """The phase of first · conj(later), which is NaN if either has no signal, and their coherence."""
    roots, entries = matrix_maps.diagonal(covariance.detach()).sqrt(), covariance.detach()[0, 1:]
    phase = torch.where(entries == 0, torch.nan, entries.angle())
    return {"phase": phase, "coherence": ratio(entries.abs(), roots[:1] * roots[1:])}
