"""Where major and minor cycles suit a measurement, and a quick sparse image of one."""

import math

import torch
from torch import Tensor

from torchsar.core.tracking import is_tracked, within_transform
from torchsar.data import Data, PhaseHistory
from torchsar.measurements.base import Measurement
from torchsar.regularizers import Lp
from torchsar.solvers import MajorMinor, ProximalGradient

_FEWEST_PIXELS = 4096  # a smaller image would never repay the time that Numba takes to load
_WIDEST_CELL = 2.5  # pixels
_CYCLES, _EASY_WEIGHT = 2, 0.006  # and one more for each halving of the weight
_FIRST_WEIGHT, _STAGES, _STEPS = 0.05, (0, 0.5, 1), 10


def cycles_fit(measurement: Measurement, *inputs: Tensor) -> bool:
    """Whether the point response is known to suit minor cycles, and no derivative by these `inputs` is taken."""
    data, grid = measurement.data, measurement.grid
    if not isinstance(data, Data) or grid.is_volume or math.prod(grid.shape) < _FEWEST_PIXELS:
        return False
    if within_transform() or torch.compiler.is_compiling() or any(is_tracked(each) or each.is_meta for each in inputs):
        return False
    is_narrow = not (isinstance(data, PhaseHistory) and data.geometry.is_wide)
    return is_narrow and all(
        cell < _WIDEST_CELL * step for cell, step in zip(measurement.resolution, grid.spacing, strict=True)
    )


def rough_sparse_image(measurement: Measurement, weight: Tensor, peak: Tensor) -> Tensor:
    """Under an ℓ1 penalty, whose `weight` is relative to `peak`."""
    operator, samples = measurement.operator, measurement.samples
    known = {"scale": peak, "adjoint": measurement.known_adjoint}
    if not samples.requires_grad and samples.dtype == torch.complex64 and cycles_fit(measurement, samples):
        cycles = _CYCLES + max(0, math.ceil(math.log2(_EASY_WEIGHT / float(weight.min()))))
        return MajorMinor(Lp(1, weight), iterations=cycles)(operator, samples, **known).image
    image = torch.zeros_like(measurement.reference)
    for share in _STAGES:  # from a high weight, or the first steps would take the sidelobes for scatterers
        solver = ProximalGradient(Lp(1, _FIRST_WEIGHT ** (1 - share) * weight**share), iterations=_STEPS)
        image = solver(operator, samples, start=image, **known).image
    return image
