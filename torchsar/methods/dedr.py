"""Power maps from speckled data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.data import ComplexImage
from torchsar.linalg import squared_magnitude
from torchsar.linalg.circulant import circulant_spectrum
from torchsar.measurements.base import Measurement
from torchsar.methods.base import is_rule
from torchsar.methods.declarations import Choice, Needs, Tunable
from torchsar.methods.iterative import IterativeMethod, Learnable, Weight
from torchsar.methods.power_map import PowerMapMethod
from torchsar.solvers import DEDR, Solution, Solver, comparators, dedr, speckle
from torchsar.solvers.driver import Progress

_NO_PROJECTION = {"threshold": 0.0, "point_contrast": None}
_VARIANTS: dict[str, dict[str, Any]] = {
    "full": {},
    "no_projection": _NO_PROJECTION,
    "l1": {**_NO_PROJECTION, "l2_weight": 0.0},
    "no_metric": {**_NO_PROJECTION, "l2_weight": 0.0, "l1_weight": 0.0},
    "printed": {"calibrated": False},
}


class Dedr(PowerMapMethod, IterativeMethod):
    """An unbiased map of mean power: flat regions without speckle, and bright points kept."""

    name = "dedr"

    weight: Weight = dedr.L1_WEIGHT
    """The metric's ℓ1 weight on the gradient of log power. Higher gives flatter regions."""
    l2_weight: Learnable = dedr.L2_WEIGHT
    """Its ℓ2 weight, which rounds edges."""
    threshold: Learnable = dedr.THRESHOLD
    """Power below this share of the matched filter's peak becomes zero."""
    point_contrast: float | None = dedr.POINT_CONTRAST
    """A peak this many times above its background is kept as a point; null smooths points too."""
    noise: float | Literal["scene"] | None = "scene"  # type: ignore[assignment]
    """N₀, the noise power per sample. `scene` estimates it from the spectrum and the residual, null from the first."""
    loading: Learnable = dedr.LOADING
    """β, the diagonal loading, as a share of the matched filter's typical power."""
    variant: Literal["full", "no_projection", "l1", "no_metric", "printed", "diffusion", "matched", "mvdr"] = "full"
    """The method, or one of the paper's comparators."""
    iterations: int = dedr.ITERATIONS
    """The most steps to take."""
    tolerance: float | None = dedr.TOLERANCE
    """Stop once ‖Δb‖² / ‖b‖² of the power map b is below this, as in the paper; null takes every step."""
    inner_iterations: int = dedr.INNER_ITERATIONS
    """The most conjugate-gradient steps in each solve. With a tolerance, all but the first take a quarter, or 10."""
    metric_iterations: int = dedr.METRIC_ITERATIONS
    """Primal-dual steps on the metric in each iteration."""
    clean_start: bool = True
    """Place the brightest points by CLEAN first, where one is over 50 dB above the median pixel."""

    def needs(self) -> Needs:
        return replace(super().needs(), working_images=45)

    def tunes(self) -> Mapping[str, Tunable | Choice]:
        weight = replace(self._tunable_weight(0.09, 6.0, 2.0, "state")["weight"], splits=2)
        return {"weight": weight, "l2_weight": Tunable(1e-3, 0.08, 2.0, follows=True)}

    def solve(self, measurement: Measurement, progress: Progress | None) -> Solution:
        if self.variant not in _VARIANTS:
            self._require_looks(measurement)
            return self._without_iterating(measurement)
        return super().solve(measurement, progress)

    def make_solver(self, measurement: Measurement) -> Solver:
        keys = "l2_weight", "threshold", "point_contrast", "loading", "inner_iterations", "metric_iterations"
        if is_rule(self.weight, "scene", "clutter"):
            raise InputError(
                "dedr's weight is on the log of power, so it needs no clutter level; give a number or auto"
            )
        noise = None if self._given_noise is None else self._given_noise * measurement.noise_gain
        return DEDR(
            **{
                "l1_weight": self.weight_of("weight", measurement, 1.0),
                "noise": 0.0 if noise is None and self.has_windowed_noise(measurement) else noise,
                "residual_noise": self._residual_noise(measurement),
                **self.pick(*keys, "clean_start"),
                **_VARIANTS.get(self.variant, {}),
            },
            **self.loop,
        )

    def _residual_noise(self, measurement: Measurement) -> Tensor | None:
        """A formed image has nothing but its own pixels, and so no residual."""
        if not self._follows_scene("noise") or isinstance(measurement.data, ComplexImage):
            return None
        return measurement.residual_noise

    def _without_iterating(self, measurement: Measurement) -> Solution:
        image = measurement.reference
        power = squared_magnitude(image) / measurement.intensity_factor[..., None, None]
        power = power.mean(0) if self.looks else power
        if self.variant == "diffusion":
            spectrum = circulant_spectrum(measurement.operator.normal, image)
            power = comparators.diffuse(power, speckle.measure_cell(spectrum))
        if self.variant == "mvdr":
            if not self.looks:
                raise InputError("MVDR needs many looks; give them as channels, and set method.looks=true")
            power = comparators.mvdr(measurement.operator, measurement.samples)
        return replace(Solution.direct(power), image=image, extras={"power": power})
