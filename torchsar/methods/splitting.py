"""The unrolled forms of the literature. Their prior is an ℓ1 penalty until a network takes its place."""

from dataclasses import replace
from typing import Any

from torchsar.measurements.base import Measurement
from torchsar.methods.declarations import IMAGES_AND_VOLUMES, Gives, Needs, TrainingTraits
from torchsar.methods.iterative import IterativeMethod, Learnable, Weight
from torchsar.methods.point import POINT_THRESHOLD
from torchsar.products import ImagePart
from torchsar.regularizers import Lp
from torchsar.solvers import HalfQuadratic, PlugAndPlayADMM, PrimalDual, Solver, splitting


class SplittingMethod(IterativeMethod):
    """A method whose steps take turns between the data and a denoiser."""

    weight: Weight = "clutter"
    """The weight of the ℓ1 penalty; with a denoiser as `prior`, its noise level."""

    def needs(self) -> Needs:
        return Needs(space_axes=IMAGES_AND_VOLUMES)

    def gives(self) -> Gives:
        return Gives(erases_clutter=self.weight == "clutter" and not self._is_trained)

    def _training_traits(self) -> TrainingTraits:
        return replace(super()._training_traits(), wants_denoiser=True)

    def _penalty(self, measurement: Measurement) -> Lp:
        return Lp(1, self.weight_of("weight", measurement, POINT_THRESHOLD))


class _WithDataStep(SplittingMethod):
    coupling: Learnable = splitting.COUPLING
    """How closely the data step keeps to the denoised image, relative to the data."""
    inner_iterations: int = splitting.INNER_ITERATIONS
    """Conjugate-gradient steps in each data step."""
    inner_gradient: splitting.InnerGradient = "unrolled"
    """`implicit` takes each data step's gradient by a second solve, as MoDL does, in less memory."""

    @property
    def _data_step(self) -> dict[str, Any]:
        return self.pick("coupling", "inner_iterations", "inner_gradient")


class Hqs(_WithDataStep):
    """Half-quadratic splitting, which with a network is MoDL. Its last step is that of the data."""

    name = "hqs"

    def gives(self) -> Gives:
        return Gives(extras={"denoised": ImagePart()})

    def make_solver(self, measurement: Measurement) -> Solver:
        return HalfQuadratic(self._penalty(measurement), **self._data_step, **self.loop)


class PnpAdmm(_WithDataStep):
    """Plug-and-play ADMM."""

    name = "pnp_admm"

    def make_solver(self, measurement: Measurement) -> Solver:
        return PlugAndPlayADMM(self._penalty(measurement), **self._data_step, **self.loop)


class Pdhg(SplittingMethod):
    """Chambolle and Pock's primal-dual steps, which need no inner solve."""

    name = "primal_dual"

    step_size: Learnable = splitting.PRIMAL_STEP
    """The primal step, in units of 1 / ‖AᴴA‖."""
    dual_step: Learnable = splitting.DUAL_STEP
    """The dual step. Keep its product with `step_size` at 1 or below."""

    def make_solver(self, measurement: Measurement) -> Solver:
        return PrimalDual(self._penalty(measurement), **self.pick("step_size", "dual_step"), **self.loop)
