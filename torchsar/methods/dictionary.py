"""Multiple-feature enhancement: a sparse dictionary for the magnitude."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

import torch
from torch import Tensor

from torchsar import dictionaries
from torchsar.core.errors import InputError
from torchsar.core.parameters import first_value
from torchsar.dictionaries.wavelets import WAVELET
from torchsar.linalg import squared_magnitude
from torchsar.measurements.base import Measurement
from torchsar.measurements.floor import is_background
from torchsar.methods.base import is_rule
from torchsar.methods.declarations import Choice, Gives, Needs, Tunable
from torchsar.methods.iterative import IterativeMethod, Learnable, Weight, grid_dependent_default
from torchsar.products import ImagePart, PerTile
from torchsar.products.clutter import MOSTLY_CLUTTER, clutter_share
from torchsar.regularizers.lp import cut_size
from torchsar.solvers import Alternating, PolarDictionary, Solver, alternating, irls, sparse_magnitude

_STEP_ITERATIONS = 30  # neighbouring steps are nearly parallel, which slows conjugate gradients
_LONG_RUN = 100
_FAMILIES = ("points", "regions", "shapes", "wavelets", "cosines", "curvelets", "background")
_BACKGROUND_WEIGHT, _FORBIDDING_WEIGHT = 0.05, 1e6
_CUT, _PIXEL_CUT = 1.15, 0.35  # of the floor; chosen by eye on Gotcha and the T72
_LEAST_CUT = 0.4  # of the clutter level; on clean data a lower one takes hundreds of steps
_SMOOTHING = 0.014  # of the cut; at 0.06, atoms that should be zero add up to a plaid
_LEAST_EPSILON = 1e-14
# A small grid can afford all the squares, and a cooling that picks the wrong ones less often.
_SMALL_GRID, _SLOW_COOLING, _FEWER_SQUARES = 64**2, 0.7, (2, 3, 4, 6, 8, 11, 16)


class Dictionary(IterativeMethod):
    """`½‖y − A P Φα‖² + weight · Σ |α|ᵖ` over coefficients α and phases P: keeps points and regions at once."""

    name = "dictionary"

    dictionary: Literal["shapes", "point_region", "wavelet", "point_wavelet", "dct", "curvelet"] = "shapes"
    """The atoms. `shapes`, `point_region` and `point_wavelet` include one spike per pixel."""
    solver: Literal["auto", "polar", "alternating"] = "auto"
    """`alternating` is the paper's. `auto` takes it for `point_region`, in training, or if its settings are set."""
    weight: Weight = "scene"
    """λ, the weight of the penalty on the coefficients."""
    pixel_weight: Weight = "scene"
    """For `polar`: the weight of an ℓ1 penalty on the pixels, without which real ground glows and never settles."""
    feature_weight: Learnable | None = None
    """A factor on that weight for the atoms other than spikes; null picks one for the dictionary."""
    p: Learnable = sparse_magnitude.P
    """The exponent of the penalty, in (0, 2]."""
    phase_weight: Learnable = alternating.PHASE_WEIGHT
    """For `alternating`: λ′, which holds the phase factors near unit modulus."""
    q: Learnable = alternating.Q
    """The exponent in that penalty, in (0, 2]."""
    epsilon: Learnable | None = None
    """The final smoothing ε; null follows the weight, or is 1e-7 for `alternating`."""
    cooling: Learnable | None = None
    """The factor by which the smoothing falls towards ε at each step; null takes the solver's own."""
    step_size: Learnable = irls.STEP_SIZE
    """The step size γ."""
    inner_iterations: int | None = None
    """Inner steps on the coefficients; null takes 30 for `point_region`, and otherwise 5 to 10."""
    tolerance: float | None = 1e-2
    """Stop once ε is final and a step changes the image by less than this; null takes every step."""
    wavelet: str = WAVELET
    """Any orthogonal wavelet of PyWavelets."""
    levels: int | None = None
    """Scales of the wavelets or curvelets."""
    squares: list[int] | None = None
    """Sides of the squares in `shapes`, in pixels; null for 2 to 16, or with `polar` on a large grid seven of them."""
    lines: list[int] | None = None
    """Lengths of the lines in `shapes`; null for 3, 5 and 9."""
    background: bool | Literal["auto"] = "auto"
    """Add a smooth level to the atoms; `auto` does for `shapes`, where the scene has clutter or noise."""

    def needs(self) -> Needs:
        return Needs(working_images=180 if self.dictionary == "shapes" else 50, kept_images=32)

    def gives(self) -> Gives:
        parts = {f"part_{family}": ImagePart(f"its {family}") for family in _FAMILIES}
        return Gives(extras={"coefficients": PerTile(), **parts}, title=f"dictionary: {self.dictionary}")

    def tunes(self) -> Mapping[str, Tunable | Choice]:
        if not self._is_polar():
            return {**self._tunable_weight(3e-4, 0.1, 3.0, "state"), "p": Choice((0.6, 1.0))}
        on_pixels = Tunable(1e-5, 0.1, 4.0, follows=True)
        return {**self._tunable_weight(3e-5, 0.1, 3.0, "state"), "pixel_weight": on_pixels, "p": Choice((0.6, 1.0))}

    def make_solver(self, measurement: Measurement) -> Solver:
        weight = self.weight_of("weight", measurement, 1.0, self.p, _CUT)
        settings = {"weight": weight, **self.pick("p", "epsilon", "cooling", "step_size", "inner_iterations")}
        if self.dictionary == "point_region" and self.inner_iterations is None:
            settings["inner_iterations"] = _STEP_ITERATIONS
        settings = {key: value for key, value in settings.items() if value is not None} | self.loop
        return (self._polar if self._is_polar() else self._alternating)(measurement, settings)

    def _polar(self, measurement: Measurement, settings: dict[str, Any]) -> Solver:
        shape, squares = measurement.grid.shape, self.squares
        if math.prod(shape) <= _SMALL_GRID:
            settings.setdefault("cooling", _SLOW_COOLING)
        elif squares is None:
            squares = [side for side in _FEWER_SQUARES if side <= min(shape)]
        if self.normalize:
            cut = cut_size(first_value(settings["weight"]), first_value(self.p))
            settings.setdefault("epsilon", (_SMOOTHING * cut) ** 2 + _LEAST_EPSILON)
        if self.normalize or not isinstance(self.pixel_weight, str):
            settings["pixel_weight"] = self.weight_of("pixel_weight", measurement, _PIXEL_CUT)
        atoms = self._with_background(
            self._atoms(shape, squares), measurement, lambda: is_background(measurement.floor, measurement.levels)
        )
        return PolarDictionary(atoms, **settings)

    def _alternating(self, measurement: Measurement, settings: dict[str, Any]) -> Solver:
        if self.dictionary == "shapes" and self.tolerance and self.iterations >= _LONG_RUN and not self._is_trained:
            # Over so many steps, half as many end as low.
            settings.setdefault("inner_iterations", sparse_magnitude.INNER_ITERATIONS // 2)
        atoms = self._with_background(
            self._atoms(measurement.grid.shape, self.squares),
            measurement,
            lambda: clutter_share(squared_magnitude(measurement.reference)) > MOSTLY_CLUTTER,
        )
        return Alternating(atoms, **self.pick("phase_weight", "q"), **settings)

    def _floor(self, key: str, measurement: Measurement) -> Tensor:
        floor = measurement.floor
        return torch.maximum(floor, _LEAST_CUT * measurement.levels.clutter) if key == "weight" else floor

    def _is_polar(self) -> bool:
        has_pixel_weight = not (is_rule(self.pixel_weight, "scene") or self._has_value("pixel_weight", 0))
        if self.solver == "alternating" and has_pixel_weight:
            raise InputError("solver=alternating has no pixel_weight; leave it out, or set solver=polar")
        if self.solver != "auto":
            return self.solver == "polar"
        is_default = self._has_defaults("phase_weight", "q")
        # The long inner solves of `point_region` amplify rounding, and with momentum two devices would part.
        return has_pixel_weight or (is_default and not self._is_trained and self.dictionary != "point_region")

    def _with_background(
        self, atoms: dictionaries.Dictionary, measurement: Measurement, has_background: Callable[[], Tensor]
    ) -> dictionaries.Dictionary:
        """Without one, squares have to pave the grass."""
        if self.background != "auto":
            return atoms + dictionaries.Background(weight=_BACKGROUND_WEIGHT) if self.background else atoms
        if self.dictionary != "shapes":
            return atoms
        wanted = has_background()
        weights = torch.where(wanted, _BACKGROUND_WEIGHT, _FORBIDDING_WEIGHT).to(measurement.samples.real)
        return atoms + dictionaries.Background(weight=weights[..., None]) if wanted.any() else atoms

    def _atoms(self, shape: tuple[int, ...], squares: list[int] | None) -> dictionaries.Dictionary:
        # A step's coefficient grows with the root of the image's area, and its price must not.
        usual = grid_dependent_default(4 / math.prod(shape) ** 0.3) if self.dictionary == "point_region" else 1.0
        weight = usual if self.feature_weight is None else self.feature_weight
        match self.dictionary:
            case "shapes":
                return dictionaries.Spikes() + dictionaries.Shapes(squares, self.lines, weight)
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
