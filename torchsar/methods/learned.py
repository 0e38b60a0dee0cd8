"""Power maps with a trained network as the prior."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from torchsar.core.devices import require_same_device
from torchsar.data import ComplexImage
from torchsar.io.weights import read_weights
from torchsar.measurements.base import Measurement
from torchsar.methods.declarations import Needs, TrainingTraits
from torchsar.methods.iterative import Learnable
from torchsar.methods.power_map import PowerMapMethod
from torchsar.regularizers import PowerNet
from torchsar.solvers import LearnedDEDR, Solver, learned_dedr

SHIPPED_WEIGHTS = Path(__file__).with_name("learned.safetensors")


class LearnedPrior(PowerMapMethod):
    """An unbiased map of mean power without speckle or sidelobes: DEDR's loop, with a trained network as its prior."""

    name = "learned"

    noise: float | None = None
    """The noise power per sample, to be taken out; null estimates it where the spectrum tells it from the scene."""
    iterations: int = learned_dedr.STAGES
    """The stages. The network was trained for this many, and more do not help."""
    tolerance: float | None = None
    """Stop early once a stage changes the map by less than this; null takes every stage."""
    loading: Learnable = learned_dedr.LOADING
    """The diagonal loading of each solve, as a share of the matched filter's typical power."""
    inner_iterations: int = learned_dedr.INNER_ITERATIONS
    """Conjugate-gradient steps in each solve."""

    @staticmethod
    def network() -> PowerNet:
        """A copy of the network that comes with torchsar, frozen."""
        return copy.deepcopy(_shipped(torch.device("cpu"), torch.float32))

    def needs(self) -> Needs:
        return replace(super().needs(), working_images=100)

    def _training_traits(self) -> TrainingTraits:
        return replace(super()._training_traits(), network=self.network, stages=self.stages)

    def make_solver(self, measurement: Measurement) -> Solver:
        samples, noise = measurement.samples, None if self.noise is None else self.noise * measurement.noise_gain
        if noise is None and (self.has_windowed_noise(measurement) or not isinstance(measurement.data, ComplexImage)):
            noise = 0.0
        network = _shipped(samples.device, samples.dtype.to_real())
        return LearnedDEDR(network, noise=noise, **self.pick("iterations", "tolerance", "loading", "inner_iterations"))

    def stages(self, measurement: Measurement) -> Iterator[Tensor]:
        """The map after each stage, to train on."""
        measurement = self.with_looks(measurement)
        solver = self._with_trained_parameters(self.make_solver(measurement))
        assert isinstance(solver, LearnedDEDR)
        require_same_device(solver, measurement.samples, is_solver=True)
        return solver.stages(measurement.operator, measurement.samples, measurement.scale)


@cache
def _shipped(device: torch.device, dtype: torch.dtype) -> PowerNet:
    # Made outside the caller's modes, and without drawing on its random numbers, since it is kept for all later calls.
    with torch.inference_mode(False), torch.device("cpu"), torch.random.fork_rng(devices=[]):
        network, tensors = PowerNet(), read_weights(SHIPPED_WEIGHTS)[0]
        network.load_state_dict({name.removeprefix("network."): each for name, each in tensors.items()})
        return network.requires_grad_(False).to(device, dtype)
