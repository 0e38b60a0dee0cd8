"""Power maps with a trained network as the prior."""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from torchsar.core.devices import require_same_device
from torchsar.core.errors import InputError
from torchsar.data import ComplexImage
from torchsar.kernels.choice import without_compiled_loops
from torchsar.measurements.base import Measurement
from torchsar.methods import shipped
from torchsar.methods.covariance import Covariance, polarimetry_of
from torchsar.methods.declarations import Gives, Needs, TrainingTraits
from torchsar.methods.iterative import Learnable
from torchsar.methods.power_map import PowerMapMethod
from torchsar.products.polarimetry import Polarimetry
from torchsar.products.quantities import UNCERTAINTY
from torchsar.regularizers import PowerNet
from torchsar.solvers import LearnedDEDR, Solution, Solver, learned_dedr
from torchsar.solvers.driver import Progress
from torchsar.solvers.learned_dedr import Correction, Estimate
from torchsar.solvers.learned_despeckling import LearnedDespeckling

SHIPPED_WEIGHTS = shipped.EDITIONS[1]
"""Those of the first edition."""
_CHIP_PIXELS = 160**2
_STEPS_FOR_PULSES = 8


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
    """Conjugate-gradient steps in each solve; null for 8, or 5 with the second edition on a formed image."""
    polarimetry: bool | None = None
    """Add what `covariance` gives of polarizations. With null, `enhance` does so for a polarimetric file."""

    @staticmethod
    def network(edition: Literal[1, 2] = 2) -> PowerNet:
        """A copy of a network that comes with torchsar, frozen."""
        return copy.deepcopy(shipped.power_net(edition, torch.device("cpu"), torch.float32))

    def needs(self) -> Needs:
        is_first = self.edition == 1
        needs = replace(super().needs(), working_images=100, phase=is_first, lean_tiles=not is_first)
        return (
            replace(needs, whole_aperture=True, tile_size=Covariance().needs().tile_size) if self.polarimetry else needs
        )

    def gives(self) -> Gives:
        gives = super().gives()
        polarimetric = Covariance().gives().extras if self.polarimetry else {}
        return replace(gives, extras={**gives.extras, "uncertainty": UNCERTAINTY, **polarimetric})

    def _added_by_enhance(self, channels: Sequence[str]) -> dict[str, Any]:
        is_wanted = self.polarimetry is None and Polarimetry.of(channels) is not None and not self.looks
        return {"polarimetry": True} if is_wanted else {}

    def _training_traits(self) -> TrainingTraits:
        network, recipe = partial(self.network, self.edition), ("terrain", "tuning")
        return replace(
            super()._training_traits(), network=network, recipe=recipe, free=("polarimetry",), stages=self._estimates
        )

    def solve(self, measurement: Measurement, progress: Progress | None) -> Solution:
        if self.polarimetry and polarimetry_of(measurement) is None:
            raise InputError(
                "method.polarimetry needs one complex input whose channels are named by their polarizations; "
                "for a file per channel, use `torchsar reconstruct FILES method=covariance`"
            )
        with without_compiled_loops() if math.prod(measurement.grid.shape) <= _CHIP_PIXELS else nullcontext():
            solution = super().solve(measurement, progress)
        if not self.polarimetry:
            return solution
        between = Covariance().solve(measurement, None).extras
        return replace(solution, extras=between | solution.extras)

    def make_solver(self, measurement: Measurement) -> Solver:
        data, samples = measurement.data, measurement.samples
        network = shipped.power_net(self.edition, samples.device, samples.dtype.to_real())
        settings = self.pick("iterations", "inner_iterations", "tolerance", "loading", "corrections")
        depths = learned_dedr.DEPTHS[self.edition]
        if not isinstance(data, ComplexImage):  # whose operator alone is as circulant as the preconditioner
            depths = depths | {"inner_iterations": _STEPS_FOR_PULSES}
        settings |= {key: own for key, own in depths.items() if settings[key] is None}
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
