"""A covariance matrix per pixel: interferometry, polarimetry and change."""

import copy
import warnings
from dataclasses import replace

import torch
from pydantic import Field
from torch import Tensor

from torchsar.core.errors import ModelWarning
from torchsar.corrections.registration import why_unregistered
from torchsar.data.header import channel_names
from torchsar.kernels.choice import without_compiled_loops
from torchsar.measurements.base import Measurement
from torchsar.methods import shipped
from torchsar.methods.base import Method
from torchsar.methods.declarations import Gives, Needs, TrainingTraits
from torchsar.products.change import changes
from torchsar.products.covariance import INTERFEROMETRIC_MAPS, POLARIMETRIC_MAPS, CovarianceMap, interferograms
from torchsar.products.polarimetry import Polarimetry, polarizations_in
from torchsar.regularizers import PairNet
from torchsar.solvers import CovarianceEstimator, Solution, Solver
from torchsar.solvers.driver import Progress


class Covariance(Method):
    """All the channels as one estimate, `E[x xᴴ]` in each pixel: for interferometry, polarimetry and change."""

    name = "covariance"

    false_alarm: float = Field(default=1e-3, gt=0, le=0.2)
    """The share of stable ground's pixels that `change` marks."""

    @staticmethod
    def network() -> PairNet:
        """A copy of the network that comes with torchsar, frozen."""
        return copy.deepcopy(shipped.pair_net(torch.device("cpu"), torch.float32))

    def needs(self) -> Needs:
        return Needs(channels=2, joint_channels=True, lean_tiles=True, working_images=100, tile_size=_tile_size)

    def gives(self) -> Gives:
        extras = {"covariance": CovarianceMap(), **POLARIMETRIC_MAPS, **INTERFEROMETRIC_MAPS}
        return Gives(extras=extras, mean_power=True, conventional=True)

    def _training_traits(self) -> TrainingTraits:
        return replace(
            super()._training_traits(),
            network=self.network,
            recipe=("channel_terrain", "channels"),
            free=("false_alarm",),
        )

    def make_solver(self, measurement: Measurement) -> Solver:
        where = measurement.samples.device, measurement.samples.dtype.to_real()
        return CovarianceEstimator(shipped.pair_net(*where), shipped.power_net(2, *where))

    def solve(self, measurement: Measurement, progress: Progress | None) -> Solution:
        with without_compiled_loops():  # its FFTs gain too little from Numba to repay loading it
            solution = super().solve(measurement, progress)
        return replace(solution, extras=solution.extras | self._derived(measurement, solution.extras))

    def _derived(self, measurement: Measurement, extras: dict[str, Tensor]) -> dict[str, Tensor]:
        intensities, names = measurement.matched_power, channel_names(measurement.data.header, len(extras["power"]))
        across, down = (
            max(1.0, min(a / b, 16.0)) for a, b in zip(measurement.resolution, measurement.grid.spacing, strict=True)
        )
        are_dates = len(set(polarizations_in(names)) - {""}) < 2
        if reason := why_unregistered(intensities, names, (down, across), are_dates):
            warnings.warn(
                f"{reason}, so their phase and coherence are wrong; co-register them", ModelWarning, stacklevel=2
            )
        if polarimetry := polarimetry_of(measurement):
            return polarimetry.decomposition(extras["covariance"])
        maps = interferograms(extras["covariance"])
        if are_dates:
            means = extras["power"].detach() * measurement.intensity_factor[:, None, None]
            maps["change"] = changes(intensities, means, (down, across), float(self.false_alarm))
        return maps


def polarimetry_of(measurement: Measurement) -> Polarimetry | None:
    """None unless its channels are complex, and the polarizations of one acquisition."""
    header = measurement.data.header
    return None if header.detection or measurement.samples.ndim < 3 else Polarimetry.of(header.channels)


def _tile_size(channels: int) -> int:
    """A tile's matrices grow as the square of the channels."""
    return 512 if channels <= 8 else 384
