"""Multiple-feature enhancement: a sparse dictionary for the magnitude."""

import math
from collections.abc import Mapping
from typing import Literal

import torch

from torchsar import dictionaries
from torchsar.dictionaries.wavelets import WAVELET
from torchsar.linalg import squared_magnitude
from torchsar.measurements.base import Measurement
from torchsar.measurements.levels import MOSTLY_CLUTTER, clutter_share
from torchsar.methods.declarations import Gives, Needs, Tunable
from torchsar.methods.iterative import IterativeMethod, Learnable, Weight, grid_dependent_default
from torchsar.products import ImagePart, PerTile
from torchsar.solvers import Alternating, Solver, alternating, irls

_STEP_ITERATIONS = 30  # neighbouring steps are nearly parallel, which slows conjugate gradients
_LONG_RUN = 100
_FAMILIES = ("points", "regions", "shapes", "wavelets", "cosines", "curvelets", "background")
_BACKGROUND_WEIGHT, _FORBIDDING_WEIGHT = 0.05, 1e6


class Dictionary(IterativeMethod):
    """`½‖y − A P Φα‖² + weight · Σ |α|ᵖ` over coefficients α and phases P: keeps points and regions at once."""

    name = "dictionary"

    dictionary: Literal["shapes", "point_region", "wavelet", "point_wavelet", "dct", "curvelet"] = "shapes"
    """The atoms. `shapes`, `point_region` and `point_wavelet` include one spike per pixel."""
    weight: Weight = "clutter"
    """λ, the weight of the penalty on the coefficients."""
    feature_weight: Learnable | None = None
    """A factor on that weight for the atoms other than spikes; null picks one for the dictionary."""
    p: Learnable = alternating.P
    """The exponent of the penalty, in (0, 2]."""
    phase_weight: Learnable = alternating.PHASE_WEIGHT
    """λ′, which holds the phase factors near unit modulus."""
    q: Learnable = alternating.Q
    """The exponent in that penalty, in (0, 2]."""
    epsilon: Learnable = alternating.EPSILON
    """The final smoothing ε."""
    cooling: Learnable = alternating.COOLING
    """The factor by which the smoothing falls towards ε at each step."""
    step_size: Learnable = irls.STEP_SIZE
    """The step size γ."""
    inner_iterations: int | None = None
    """Inner steps on the coefficients; null takes 10, or 30 for `point_region`, or 5 for 100 steps of `shapes`."""
    tolerance: float | None = 1e-2
    """Stop once ε is final and a step changes the image by less than this; null takes every step."""
    wavelet: str = WAVELET
    """Any orthogonal wavelet of PyWavelets."""
    levels: int | None = None
    """Scales of the wavelets or curvelets."""
    squares: list[int] | None = None
    """Sides of the squares in `shapes`, in pixels; null for 2 to 16."""
    lines: list[int] | None = None
    """Lengths of the lines in `shapes`; null for 3, 5 and 9."""
    background: bool | Literal["auto"] = "auto"
    """Add a smooth level to the atoms; `auto` does for `shapes`, where the scene is mostly clutter."""

    def needs(self) -> Needs:
        return Needs(working_images=180 if self.dictionary == "shapes" else 50, kept_images=32)

    def gives(self) -> Gives:
        parts = {f"part_{family}": ImagePart(f"its {family}") for family in _FAMILIES}
        return Gives(extras={"coefficients": PerTile(), **parts}, title=f"dictionary: {self.dictionary}")

    def tunes(self) -> Mapping[str, Tunable]:
        return self._tunable_weight(3e-4, 0.1, 3.0, "state")

    def make_solver(self, measurement: Measurement) -> Solver:
        usual = _STEP_ITERATIONS if self.dictionary == "point_region" else alternating.INNER_ITERATIONS
        if self.dictionary == "shapes" and self.tolerance and self.iterations >= _LONG_RUN and not self._is_trained:
            usual //= 2  # over so many steps, that ends as low
        return Alternating(
            self._with_background(self._atoms(measurement.grid.shape), measurement),
            weight=self.weight_of("weight", measurement, 1.0, self.p),
            inner_iterations=usual if self.inner_iterations is None else self.inner_iterations,
            **self.pick("p", "phase_weight", "q", "epsilon", "cooling", "step_size"),
            **self.loop,
        )

    def _with_background(self, atoms: dictionaries.Dictionary, measurement: Measurement) -> dictionaries.Dictionary:
        """Without one, squares have to pave the grass."""
        if self.background != "auto":
            return atoms + dictionaries.Background(weight=_BACKGROUND_WEIGHT) if self.background else atoms
        wanted = clutter_share(squared_magnitude(measurement.reference)) > MOSTLY_CLUTTER
        if self.dictionary != "shapes" or not wanted.any():
            return atoms
        weights = torch.where(wanted, _BACKGROUND_WEIGHT, _FORBIDDING_WEIGHT).to(measurement.samples.real)
        return atoms + dictionaries.Background(weight=weights[..., None])

    def _atoms(self, shape: tuple[int, int]) -> dictionaries.Dictionary:
        # A step's coefficient grows with the root of the image's area, and its price must not.
        usual = grid_dependent_default(4 / math.prod(shape) ** 0.3) if self.dictionary == "point_region" else 1.0
        weight = usual if self.feature_weight is None else self.feature_weight
        match self.dictionary:
            case "shapes":
                return dictionaries.Spikes() + dictionaries.Shapes(self.squares, self.lines, weight)
            case "point_region":
                return dictionaries.Spikes() + dictionaries.Regions(weight)
            case "point_wavelet":
                return dictionaries.Spikes() + dictionaries.Wavelets(self.wavelet, self.levels, weight)
            case "wavelet":
                return dictionaries.Wavelets(self.wavelet, self.levels, weight)
            case "dct":
                return dictionaries.Cosines(weight)
            case "curvelet":
                return dictionaries.Curvelets(self.levels, weight)
