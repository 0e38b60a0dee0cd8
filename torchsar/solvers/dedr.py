"""Power maps by descriptive experiment design regularization (Shkvarko)."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsar.core import filters
from torchsar.core.errors import require_count, require_flag
from torchsar.core.parameters import NON_NEGATIVE, Scalar, as_setting, equals, require_number
from torchsar.linalg.batch import ratio
from torchsar.solvers import speckle
from torchsar.solvers.driver import Solver, relative_change
from torchsar.solvers.problem import Problem
from torchsar.solvers.speckled_scene import SpeckledScene, as_cell, count_looks, detect, has_signal

LOADING = 0.02
L1_WEIGHT = 0.75
L2_WEIGHT = 0.01
THRESHOLD = 0.0
POINT_CONTRAST = 11.0
INNER_ITERATIONS = 40
METRIC_ITERATIONS = 100
ITERATIONS = 8
TOLERANCE = 1e-3
_CALIBRATION_CELLS = 9
_SMOOTHING = 0.2  # cells
_INNER_TOLERANCE = 2e-5  # bright points are most of the norm, and the background must be right too
_FEWEST_WARM = 10  # steps; a solve that goes on from the last need only keep up with the map
_POINT_HYSTERESIS = 3.0  # a point is this much harder to unseat than to seat, or it would come and go for ever
_DARKEST = 0.02  # of the offset: below this, the data say nothing of the power


class State(NamedTuple):
    power: Tensor  # b
    level: Tensor  # the log of its background, on blocks of pixels
    dual: Tensor
    points: Tensor
    image: Tensor  # v, from the last b


class DEDR(Solver[State]):
    """Estimates the power `b` of a speckled scene as a fixed point of `v = A(b) Aᴴy`, for any operator on images.

    Each step compares `|v|²` with what a flat scene of the present power would give, corrects `log b` under the metric
    `l1_weight · |∇| + ½ l2_weight · |∇|²`, restores the points that exceed their background by `point_contrast`, and
    clears what is below `threshold`. `calibrated=False` makes it a `PrintedDEDR`.

    `noise` is the power per sample in the data's units, by default estimated. The diagonal loading is what the grid
    cannot explain, plus `loading` times the matched filter's typical power. `threshold` is in units of its peak
    power. `cell` is the resolution in pixels along x and y, by default measured on the operator. Wrap the operator in
    `Stacked` for several looks. The tolerance applies to the squared relative change of the background. `image` is
    `v`, and `extras["power"]` is `b`.

    >>> import torchsar as ts
    >>> speckled = 2 * torch.randn(64, 64, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    >>> DEDR(iterations=4)(ts.operators.Diagonal(torch.ones(64, 64)), speckled).extras["power"].median().round()
    tensor(4.)
    """

    _steps_per_check = 1
    residual_noise: Tensor | None = None
    """For each item, an estimate of `noise` that is taken if the darkest ground is no darker."""
    clean_start: bool = False
    """Whether CLEAN places the brightest points first, where their sidelobes would cover the ground."""

    def __init__(
        self,
        *,
        noise: float | None = None,
        residual_noise: Tensor | None = None,
        loading: Scalar = LOADING,
        l1_weight: Scalar = L1_WEIGHT,
        l2_weight: Scalar = L2_WEIGHT,
        threshold: Scalar = THRESHOLD,
        point_contrast: float | None = POINT_CONTRAST,
        cell: float | Sequence[float] | None = None,
        calibrated: bool = True,
        clean_start: bool = True,
        inner_iterations: int = INNER_ITERATIONS,
        metric_iterations: int = METRIC_ITERATIONS,
        **settings: Any,
    ) -> None:
        super().__init__(**{"iterations": ITERATIONS, **settings})
        self.noise = None if noise is None else require_number("noise", noise, NON_NEGATIVE)
        self.residual_noise = residual_noise
        self.loading = as_setting("loading", loading, NON_NEGATIVE)
        self.l1_weight = as_setting("l1_weight", l1_weight, NON_NEGATIVE)
        self.l2_weight = as_setting("l2_weight", l2_weight, NON_NEGATIVE)
        self.threshold = as_setting("threshold", threshold, NON_NEGATIVE)
        self.point_contrast = None if point_contrast is None else require_number("point_contrast", point_contrast)
        self.cell = None if cell is None else as_cell(cell)
        self.calibrated = require_flag("calibrated", calibrated)
        self.clean_start = require_flag("clean_start", clean_start)
        self.inner_iterations = require_count("inner_iterations", inner_iterations)
        self.metric_iterations = require_count("metric_iterations", metric_iterations)

    @property
    def calibrated(self) -> bool:
        """False for the paper's iteration as printed. Setting it changes the solver's class."""
        return not isinstance(self, PrintedDEDR)

    @calibrated.setter
    def calibrated(self, wanted: bool) -> None:
        if bool(wanted) != self.calibrated:
            self.__class__ = DEDR if wanted else PrintedDEDR

    def start(self, problem: Problem, image: Tensor) -> State:
        """The matched filter's power, averaged on a log scale so that bright points do not spread."""
        scene = self._scene(problem)
        seeds, rest = scene.bright_points(problem, image, scene.is_swamped & self.clean_start)
        logs = (detect(problem, rest) / speckle.spread(scene.spectrum) + scene.floor).log()
        level = _blurred_blocks(scene, logs, cells=1.0) + speckle.LOG_BIAS / count_looks(problem)
        points, dual = detect(problem, seeds), torch.stack([torch.zeros_like(level)] * 2, -3)
        power = _on_pixels(scene, level).exp() + points
        return State(power=power, level=level, dual=dual, points=points, image=torch.zeros_like(image))

    def resume(self, first: State, last: State) -> State:
        return last

    def step(self, problem: Problem, state: State) -> State:
        scene, looks = self._scene(problem), count_looks(problem)
        image = self._solve(problem, state)
        flat = speckle.flat_response(state.level.exp(), scene.spectrum, scene.noise, scene.loaded_noise(self.loading()))
        observed_over_expected = _observed_over_expected(scene, state, flat, detect(problem, image))
        points, clutter = self._take_points(scene, state, flat, observed_over_expected, looks)
        level, dual = self._fit_background(scene, state, flat, clutter, looks)
        power = self._threshold(scene, _on_pixels(scene, level).exp() + points)
        return State(power=power, level=level, dual=dual, points=points, image=image)

    def change(self, problem: Problem, before: State, after: State) -> Tensor:
        """Of the background, which bright points would drown, and more strictly of the amplitudes."""
        background = relative_change(problem, before.level.exp(), after.level.exp())
        amplitudes = relative_change(problem, before.power.sqrt(), after.power.sqrt())
        return torch.maximum(background, 2 * amplitudes).square() * has_signal(problem)

    def optimality(self, problem: Problem, state: State, drift: Tensor) -> Tensor:
        """On a busy scene, bright points go on trading power long after a step has become small."""
        return (drift / 2).sqrt()

    def finish(self, problem: Problem, state: State) -> tuple[Tensor, dict[str, Tensor]]:
        image, power = self._solve(problem, state), self._final_power(problem, state)
        return problem.to_data_units(image), self._scene(problem).extras(problem, power)

    def _final_power(self, problem: Problem, state: State) -> Tensor:
        """The map, with its background calibrated.

        The metric flattens texture, which loses power. And the solve divides by the window, which overrates any
        surface whose spectrum is wider than the stated one, as that of noise over calm water is.
        """
        scene = self._scene(problem)
        gain = scene.calibration(problem, state.power, _CALIBRATION_CELLS)
        return self._threshold(scene, gain * _on_pixels(scene, state.level).exp() + state.points)

    def _solve(self, problem: Problem, state: State) -> Tensor:
        """`v = A(b) Aᴴy`, equation (11)."""
        tolerance = min(_INNER_TOLERANCE, math.sqrt(self.tolerance)) if self.tolerance else None
        is_warm = bool(tolerance and state.image.any())
        steps = (
            min(self.inner_iterations, max(_FEWEST_WARM, self.inner_iterations // 4))
            if is_warm
            else self.inner_iterations
        )
        return self._scene(problem).solve(
            problem,
            state.power,
            self.loading(),
            start=state.image,
            iterations=steps,
            tolerance=tolerance,
        )

    def _take_points(
        self, scene: SpeckledScene, state: State, flat: speckle.Response, observed_over_expected: Tensor, looks: int
    ) -> tuple[Tensor, Tensor]:
        """The power of the peaks that are too high to be speckle, and the ratio without them."""
        if self.point_contrast is None:
            return torch.zeros_like(observed_over_expected), observed_over_expected
        limit = (1 + (self.point_contrast - 1) / math.sqrt(looks)) * speckle.roughness(observed_over_expected)
        reach = max(1, round(scene.cell[0] / 2)), max(1, round(scene.cell[1] / 2))
        claim = torch.where(state.points > 0, _POINT_HYSTERESIS * observed_over_expected, observed_over_expected)
        is_point = (claim > limit) & (observed_over_expected > 1) & filters.local_maxima(claim, reach)
        background, expected, gain = (_on_pixels(scene, each) for each in (state.level, flat.power, flat.gain))
        points = is_point * (observed_over_expected - 1) * background.exp() * expected / gain.square()
        return points, torch.where(is_point | (state.points > 0), 1, observed_over_expected.clamp(max=limit))

    def _fit_background(
        self, scene: SpeckledScene, state: State, flat: speckle.Response, observed_over_expected: Tensor, looks: int
    ) -> tuple[Tensor, Tensor]:
        """The log of the power that best explains that ratio under the metric, and the metric's dual variable."""
        # Noise and loading act as an offset on the power, which makes dark regions less certain.
        offset = state.level.exp() * (flat.power / flat.sensitivity - 1)
        observed = (state.level.exp() + offset) * _blurred_blocks(scene, observed_over_expected, _SMOOTHING)
        pixels = math.prod(speckle.blocks_for(scene.cell))
        independent = looks * pixels * filters.pixel_mean(flat.gain.square() / flat.sensitivity)
        l1, l2 = ((weight() * independent.rsqrt()).unsqueeze(-3) for weight in (self.l1_weight, self.l2_weight))
        level, dual = speckle.metric_step(state.level, state.dual, observed, offset, l1, l2, self.metric_iterations)
        return torch.maximum(level, (scene.floor + _DARKEST * offset).log()), dual

    def _threshold(self, scene: SpeckledScene, power: Tensor) -> Tensor:
        """Zero below the threshold. It rises to the identity at twice that, so that the threshold has a gradient."""
        if equals(self.threshold, 0):
            return power
        return power * (power / (self.threshold() * scene.peak) - 1).clamp(0, 1)

    def _scene(self, problem: Problem) -> SpeckledScene:
        return problem.shared("scene", lambda: SpeckledScene.of(problem, self.noise, self.cell, self.residual_noise))


class PrintedDEDR(DEDR):
    """The paper's (13) as printed, `b ← |v|²`, which turns regions into spikes. It is here to be compared with."""

    def start(self, problem: Problem, image: Tensor) -> State:
        return super().start(problem, image)._replace(power=detect(problem, image))

    def step(self, problem: Problem, state: State) -> State:
        image = self._solve(problem, state)
        return state._replace(power=self._threshold(self._scene(problem), detect(problem, image)), image=image)

    def change(self, problem: Problem, before: State, after: State) -> Tensor:
        return relative_change(problem, before.power, after.power).square() * has_signal(problem)

    def _final_power(self, problem: Problem, state: State) -> Tensor:
        return state.power


def _observed_over_expected(scene: SpeckledScene, state: State, flat: speckle.Response, detected: Tensor) -> Tensor:
    """`|v|²` as the background alone would have passed it, over its expected value: 1 on average if `b` is right."""
    background, expected = _on_pixels(scene, state.level).exp(), _on_pixels(scene, flat.power)
    unmasked = ratio(background + state.points * _on_pixels(scene, flat.gain), state.power)
    return detected * unmasked.square() / (background * expected)


def _blurred_blocks(scene: SpeckledScene, pixels: Tensor, cells: float) -> Tensor:
    """Means over blocks of pixels, blurred by this many resolution cells."""
    block = speckle.blocks_for(scene.cell)
    sigmas = cells * scene.cell[0] / block[0], cells * scene.cell[1] / block[1]
    return filters.blur(filters.coarsen(pixels, block), sigmas)


def _on_pixels(scene: SpeckledScene, blocks: Tensor) -> Tensor:
    return filters.refine(blocks, speckle.blocks_for(scene.cell), scene.spectrum.shape)
