"""The wide-angle model: scatterers at known places, each with its own response at every pulse."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.tensors import as_float64, cast_like, require_constant
from torchsar.geometry import Geometry
from torchsar.geometry.ranges import wavevectors
from torchsar.linalg.complex import cis, complex_dtype, squared_magnitude, wrap
from torchsar.operators.base import LinearOperator

_SAME_PLACE = 1e-6  # metres


class AspectResponses(LinearOperator):
    """`y[n, f] = Σ s[p, n] · exp(+j · 4πf/c · u_n · r_p)`, from responses (locations, pulses) to phase history.

    `locations` is (count, 2), in metres. `mask` is true for the samples present.

    >>> import torchsar as ts
    >>> AspectResponses(ts.simulation.circular_aperture(pulses=8), [[0, 0], [1, 2]]).input_shape
    (2, 8)
    """

    frequencies: Tensor
    positions: Tensor
    locations: Tensor
    mask: Tensor

    def __init__(self, geometry: Geometry, locations: Tensor | ArrayLike, *, mask: Tensor | None = None) -> None:
        locations, geometry = as_locations(locations), geometry.monostatic
        for name in ("frequencies", "positions"):
            require_constant(f"AspectResponses.{name}", getattr(geometry, name))
        super().__init__((len(locations), geometry.shape[-2]), geometry.shape[-2:])
        self.hold("frequencies", geometry.frequencies)
        self.hold("positions", geometry.positions)
        self.hold("locations", locations)
        self.hold("mask", torch.ones(1, 1, dtype=torch.bool, device="cpu") if mask is None else mask)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.mask.shape[:-2], self.frequencies.shape[:-2], self.positions.shape[:-2])

    def forward(self, x: Tensor) -> Tensor:
        self.check_input(x)
        x = x.to(complex_dtype(x))
        return (self.table(self._steering, x) @ x.mT[..., None])[..., 0]

    def adjoint(self, y: Tensor) -> Tensor:
        self.check_output(y)
        y = torch.where(self.mask.to(y.device), y.to(complex_dtype(y)), 0)
        return (self.table(self._steering, y).mH @ y[..., None])[..., 0].mT

    def normal(self, x: Tensor) -> Tensor:
        self.check_input(x)
        x = x.to(complex_dtype(x))
        return (self.table(self._gram, x) @ x.mT[..., None])[..., 0].mT

    def mean_gain(self, like: Tensor) -> Tensor:
        like = like.new_empty(0, dtype=complex_dtype(like))
        return squared_magnitude(self.table(self._steering, like)[..., 0]).sum(-1).mean(-1)

    def _steering(self, like: Tensor) -> Tensor:
        """(..., pulses, frequencies, locations)."""
        phases = wavevectors(self.frequencies, self.positions)[:2].movedim(0, -1) @ self.locations.T
        return cis(cast_like(wrap(phases), like)) * self.mask.to(like.device)[..., None]

    def _gram(self, like: Tensor) -> Tensor:
        steering = self.table(self._steering, like)
        return steering.mH @ steering


def as_locations(values: Tensor | ArrayLike) -> Tensor:
    """Distinct places in the ground plane, as (count, 2)."""
    locations = as_float64("locations", values)
    if locations.numel() == 0:
        raise InputError("'locations' is empty; give at least one [x, y]")
    if locations.ndim != 2 or locations.shape[1] != 2:
        raise InputError(f"'locations' has shape {tuple(locations.shape)}; write it as [[x, y], ...], in metres")
    close = torch.cdist(locations, locations, compute_mode="donot_use_mm_for_euclid_dist") < _SAME_PLACE
    for first, second in close.triu(1).nonzero().tolist():
        raise InputError(
            f"locations {first + 1} and {second + 1} are duplicates, both at {locations[first].tolist()}; "
            "their responses cannot be told apart, so list each place once"
        )
    return locations
