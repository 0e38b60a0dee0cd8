"""Power maps with a trained network as the prior."""

import copy
import math
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Literal

import torch
from torch import Tensor

from torchsar.core.devices import require_same_device
from torchsar.core.errors import InputError, unknown
from torchsar.data import ComplexImage
from torchsar.io.weights import read_weights
from torchsar.kernels.choice import without_compiled_loops
from torchsar.measurements.base import Measurement
from torchsar.methods.declarations import Gives, Needs, TrainingTraits
from torchsar.methods.iterative import Learnable
from torchsar.methods.power_map import PowerMapMethod
from torchsar.products.uncertainty import Uncertainty
from torchsar.regularizers import PowerNet
from torchsar.solvers import LearnedDEDR, Solution, Solver, learned_dedr
from torchsar.solvers.driver import Progress
from torchsar.solvers.learned_dedr import Correction, Estimate
from torchsar.solvers.learned_despeckling import LearnedDespeckling

SHIPPED_WEIGHTS = Path(__file__).with_name("learned.safetensors")
"""Those of the first edition."""
EDITIONS = {1: SHIPPED_WEIGHTS, 2: SHIPPED_WEIGHTS.with_name("learned-2.safetensors")}
_CHIP_PIXELS = 160**2


class LearnedPrior(PowerMapMethod):
    """An unbiased map of mean power without speckle or sidelobes: DEDR's loop, with a trained network as its prior."""

    name = "learned"

    edition: Literal[1, 2] = 2
    """Of the shipped weights. The first gives no uncertainty, and takes no detected images."""
    corrections: list[Correction] | None = None
    """Those after the network, of `chance_points`, `surfaces` and `points`; null for the edition's own."""
    noise: float | Literal["scene"] | None = "scene"
    """The noise power per sample, to take out. `scene` estimates it from spectrum and residual, null from the first."""
    iterations: int | None = None
    """The stages; null for those that the edition was trained with: 4 for the first, 3 for the second."""
    tolerance: float | None = None
    """Stop early once a stage changes the map by less than this; null takes every stage."""
    loading: Learnable = learned_dedr.LOADING
    """The diagonal loading of each solve, as a share of the matched filter's typical power."""
    inner_iterations: int | None = None
    """Conjugate-gradient steps in each solve; null for the edition's own: 8 for the first, 5 for the second."""

    @staticmethod
    def network(edition: Literal[1, 2] = 2) -> PowerNet:
        """A copy of a network that comes with torchsar, frozen."""
        return copy.deepcopy(_shipped(edition, torch.device("cpu"), torch.float32))

    def needs(self) -> Needs:
        is_first = self.edition == 1
        return replace(super().needs(), working_images=100, phase=is_first, lean_tiles=not is_first)

    def gives(self) -> Gives:
        gives = super().gives()
        return replace(gives, extras={**gives.extras, "uncertainty": Uncertainty()})

    def _training_traits(self) -> TrainingTraits:
        return replace(super()._training_traits(), network=partial(self.network, self.edition), stages=self._estimates)

    def solve(self, measurement: Measurement, progress: Progress | None) -> Solution:
        with without_compiled_loops() if math.prod(measurement.grid.shape) <= _CHIP_PIXELS else nullcontext():
            return super().solve(measurement, progress)

    def make_solver(self, measurement: Measurement) -> Solver:
        data, samples = measurement.data, measurement.samples
        network = _shipped(self.edition, samples.device, samples.dtype.to_real())
        settings = self.pick("iterations", "tolerance", "loading", "inner_iterations", "corrections")
        if (detection := data.header.detection) is not None:
            if isinstance(self.noise, float):
                raise InputError("method.noise does not apply to a detected image, whose map is its mean intensity")
            return LearnedDespeckling(network, detection, noise=0.0, **settings)
        if isinstance(self.noise, float):
            return LearnedDEDR(network, noise=self.noise * measurement.noise_gain, **settings)
        if isinstance(data, ComplexImage):
            return LearnedDEDR(network, noise=0.0 if self.has_windowed_noise(measurement) else None, **settings)
        in_residual = None if self.noise is None else measurement.residual_noise
        return LearnedDEDR(network, noise=0.0, residual_noise=in_residual, **settings)

    def stages(self, measurement: Measurement) -> Iterator[Tensor]:
        """The map after each stage, to train on."""
        return (each.power for each in self._estimates(measurement))

    def _estimates(self, measurement: Measurement) -> Iterator[Estimate]:
        measurement = self.with_looks(measurement)
        solver = self._with_trained_parameters(self.make_solver(measurement))
        assert isinstance(solver, LearnedDEDR)
        require_same_device(solver, measurement.samples, is_solver=True)
        return solver.estimates(measurement.operator, measurement.samples, measurement.scale)


@cache
def _shipped(edition: int, device: torch.device, dtype: torch.dtype) -> PowerNet:
    if edition not in EDITIONS:
        raise unknown("edition", edition, map(str, EDITIONS))
    # Made outside the caller's modes, and without drawing on its random numbers, since it is kept for all later calls.
    with torch.inference_mode(False), torch.device("cpu"), torch.random.fork_rng(devices=[]):
        network, tensors = PowerNet(), read_weights(EDITIONS[edition])[0]
        network.load_state_dict({name.removeprefix("network."): each for name, each in tensors.items()})
        return network.requires_grad_(False).to(device, dtype)
