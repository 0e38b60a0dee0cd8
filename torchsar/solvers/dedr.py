"""Power maps by descriptive experiment design regularization (Shkvarko)."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsar.errors import require_count
from torchsar.geometry import as_metres
from torchsar.linalg import conjugate_gradient, squared_magnitude
from torchsar.linalg.batch import per_item, ratio, reciprocal
from torchsar.linalg.circulant import circulant_spectrum, filtered
from torchsar.linalg.conjugate_gradient import Map
from torchsar.parameters import NON_NEGATIVE, Scalar, as_setting, equals, require_number
from torchsar.solvers import speckle
from torchsar.solvers.driver import Solver, relative_change
from torchsar.solvers.problem import Problem

LOADING = 0.02
L1_WEIGHT = 0.75
L2_WEIGHT = 0.01
THRESHOLD = 0.0
POINT_CONTRAST = 11.0
INNER_ITERATIONS = 40
METRIC_ITERATIONS = 100
ITERATIONS = 8
TOLERANCE = 1e-3
_SMOOTHING = 0.2  # cells
_INNER_TOLERANCE = 1e-3
_FIT_ITERATIONS = 6
_FLOOR = 1e-9  # of the peak power
_LOG_BIAS = 0.5772  # by Euler's constant, the mean log of speckle lies below the log of its mean


class State(NamedTuple):
    power: Tensor  # b
    level: Tensor  # the log of its background, on blocks of pixels
    dual: Tensor
    points: Tensor
    image: Tensor  # v, from the last b


class _Setup(NamedTuple):
    spectrum: Tensor
    noise: Tensor
    typical: Tensor  # the matched filter's typical power
    unexplained: Tensor  # per sample: what no image on this grid can fit, beyond the noise
    floor: Tensor
    cell: tuple[float, float]  # rows, columns
    block: speckle.Pair


def solution_operator(
    normal: Map,
    power: Tensor,
    loaded: Tensor | float,
    matched: Tensor,
    *,
    start: Tensor | None = None,
    spectrum: Tensor | None = None,
    **options: Any,
) -> Tensor:
    """`A(b) q = (D(b) Ψ + N I)⁻¹ D(b) q`, equations (10) and (11), in a symmetric form that admits zeros in `b`.

    Given the `spectrum` of Ψ, it is preconditioned by the inverse for a flat scene.
    """
    # Scaling to a unit diagonal keeps the brightest pixels from deciding alone when the solve is good enough.
    diagonal = power * (1 if spectrum is None else speckle.pixel_mean(spectrum)) + loaded
    roots = torch.where(power > 0, (torch.where(power > 0, power, 1) / diagonal).sqrt(), 0)
    ridge, preconditioner = loaded / diagonal, None
    if spectrum is not None:
        flat = speckle.pixel_mean((power / loaded + 1e-6).log()).exp()
        preconditioner = partial(filtered, gains=1 / (flat * spectrum + 1))
    return roots * conjugate_gradient(
        lambda z: roots * normal(roots * z) + ridge * z,
        roots * matched,
        start=None if start is None else start * reciprocal(roots),
        preconditioner=preconditioner,
        **options,
    )


class DEDR(Solver[State]):
    """Estimates the power `b` of a speckled scene as a fixed point of `v = A(b) Aᴴy`, for any operator on images.

    Each step compares `|v|²` with what a flat scene of the present power would give, corrects `log b` under the metric
    `l1_weight · |∇| + ½ l2_weight · |∇|²`, restores the points that exceed their background by `point_contrast`, and
    clears what is below `threshold`. `calibrated=False` runs (13) as printed, `b ← |v|²`, which destroys regions.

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

    def __init__(
        self,
        *,
        noise: float | None = None,
        loading: Scalar = LOADING,
        l1_weight: Scalar = L1_WEIGHT,
        l2_weight: Scalar = L2_WEIGHT,
        threshold: Scalar = THRESHOLD,
        point_contrast: float | None = POINT_CONTRAST,
        cell: float | Sequence[float] | None = None,
        calibrated: bool = True,
        inner_iterations: int = INNER_ITERATIONS,
        metric_iterations: int = METRIC_ITERATIONS,
        **settings: Any,
    ) -> None:
        super().__init__(**{"iterations": ITERATIONS, **settings})
        self.noise = None if noise is None else require_number("noise", noise, NON_NEGATIVE)
        self.loading = as_setting("loading", loading, NON_NEGATIVE)
        self.l1_weight = as_setting("l1_weight", l1_weight, NON_NEGATIVE)
        self.l2_weight = as_setting("l2_weight", l2_weight, NON_NEGATIVE)
        self.threshold = as_setting("threshold", threshold, NON_NEGATIVE)
        self.point_contrast = None if point_contrast is None else require_number("point_contrast", point_contrast)
        self.cell = None if cell is None else as_metres("cell", cell, positive=True)
        self.calibrated = calibrated
        self.inner_iterations = require_count("inner_iterations", inner_iterations)
        self.metric_iterations = require_count("metric_iterations", metric_iterations)

    def start(self, problem: Problem, image: Tensor) -> State:
        """The matched filter's power, averaged on a log scale so that bright points do not spread."""
        setup, detected = self._setup(problem), self._detect(problem, image)
        logs = speckle.coarsen((detected / speckle.spread(setup.spectrum) + setup.floor).log(), setup.block)
        level = self._blur(setup, logs, cells=1.0) + _LOG_BIAS / self._looks(problem)
        power = speckle.refine(level, setup.block, image.shape).exp() if self.calibrated else detected
        dual = torch.stack([torch.zeros_like(level)] * 2, -3)
        return State(power, level, dual, torch.zeros_like(power), torch.zeros_like(image))

    def step(self, problem: Problem, state: State) -> State:
        setup = self._setup(problem)
        loaded = self._loaded(setup)
        image = self._solve(problem, state.power, state.image)
        detected = self._detect(problem, image)
        if not self.calibrated:
            return state._replace(power=self._project(setup, detected), image=image)

        flat = speckle.flat_response(state.level.exp(), setup.spectrum, setup.noise, loaded)
        background = speckle.refine(state.level, setup.block, image.shape).exp()
        expected, gain = (speckle.refine(each, setup.block, image.shape) for each in (flat.power, flat.gain))
        # |v|² as the background alone would have passed it, over its expected value: 1 on average if b is right.
        unmasked = ratio(background + state.points * gain, state.power)
        surprise = detected * unmasked.square() / (background * expected)

        points = torch.zeros_like(surprise)
        if self.point_contrast is not None:
            limit = (1 + (self.point_contrast - 1) / math.sqrt(self._looks(problem))) * speckle.roughness(surprise)
            reach = max(1, round(setup.cell[0] / 2)), max(1, round(setup.cell[1] / 2))
            is_point = (surprise > limit) & speckle.local_maxima(surprise, reach)
            points = is_point * (surprise - 1) * background * expected / gain.square()
            surprise = torch.where(is_point | (state.points > 0), 1, surprise.clamp(max=limit))

        # Noise and loading act as an offset on the power, which makes dark regions less certain.
        offset = state.level.exp() * (flat.power / flat.sensitivity - 1)
        observed = (state.level.exp() + offset) * self._blur(setup, speckle.coarsen(surprise, setup.block), _SMOOTHING)
        independent = (
            self._looks(problem) * math.prod(setup.block) * speckle.pixel_mean(flat.gain.square() / flat.sensitivity)
        )
        l1, l2 = ((weight() * independent.rsqrt()).unsqueeze(-3) for weight in (self.l1_weight, self.l2_weight))
        level, dual = speckle.metric_step(state.level, state.dual, observed, offset, l1, l2, self.metric_iterations)
        level = torch.maximum(level, (setup.floor + 0.02 * offset).log())
        power = self._project(setup, speckle.refine(level, setup.block, image.shape).exp() + points)
        return State(power, level, dual, points, image)

    def change(self, problem: Problem, before: State, after: State) -> Tensor:
        """Of the background: a few bright points would otherwise be the whole norm."""
        maps = (before.level.exp(), after.level.exp()) if self.calibrated else (before.power, after.power)
        return relative_change(problem, *maps).square() * self._has_signal(problem)

    def finish(self, problem: Problem, state: State) -> tuple[Tensor, dict[str, Tensor]]:
        power = state.power * per_item(self._has_signal(problem), state.power)
        noise = self._setup(problem).noise[..., 0, 0] / problem.sample_scale.square()
        image = self._solve(problem, state.power, state.image)
        return problem.to_data_units(image), {"power": problem.to_data_units(power, 2), "noise": noise}

    def _solve(self, problem: Problem, power: Tensor, start: Tensor) -> Tensor:
        setup = self._setup(problem)
        power, loaded, spectrum = (
            each.unsqueeze(-3) if problem.ndim == 3 else each for each in (power, self._loaded(setup), setup.spectrum)
        )
        return solution_operator(
            problem.normal,
            power,
            loaded,
            problem.backprojection,
            start=start,
            spectrum=spectrum,
            iterations=self.inner_iterations,
            tolerance=min(_INNER_TOLERANCE, math.sqrt(self.tolerance)) if self.tolerance else None,
            ndim=problem.ndim,
        )

    def _project(self, setup: _Setup, power: Tensor) -> Tensor:
        """Zero below the threshold. It rises to the identity at twice that, so that the threshold has a gradient."""
        if equals(self.threshold, 0):
            return power
        return power * (power / (self.threshold() * setup.floor / _FLOOR) - 1).clamp(0, 1)

    def _loaded(self, setup: _Setup) -> Tensor:
        return (
            setup.noise
            + setup.unexplained
            + self.loading() * setup.typical
            + setup.floor * speckle.pixel_mean(setup.spectrum)
        )

    def _setup(self, problem: Problem) -> _Setup:
        def build() -> _Setup:
            like = problem.backprojection
            matched, spectrum = like, circulant_spectrum(problem.normal, like)
            matched, spectrum = (matched, spectrum.mean(-3)) if problem.ndim == 3 else (matched.unsqueeze(-3), spectrum)
            gain = speckle.pixel_mean(spectrum)
            # Normalized, the peak is 1 by definition, and in a tile it is the whole image's.
            peak = torch.ones_like(problem.scale) if problem.normalized else problem.peak(self.first_image(problem))
            floor = _FLOOR * per_item(peak, gain).square()
            typical = speckle.pixel_mean((self._detect(problem, like) / gain + floor * gain).log()).exp()
            if self.noise is None:
                noise = speckle.estimate_noise(matched, spectrum)
            else:
                noise = self.noise * per_item(problem.sample_scale, gain).square()
            cell = (self.cell[1], self.cell[0]) if self.cell else speckle.measure_cell(spectrum)
            block = speckle.blocks_for(cell)
            # Echoes from beyond the grid are no noise in the image, but they would pile up at its border.
            fit = conjugate_gradient(problem.normal, like, iterations=_FIT_ITERATIONS, ndim=problem.ndim)
            left = 2 * problem.misfit(fit, problem.normal(fit)) / math.prod(problem.operator.output_shape)
            return _Setup(spectrum, noise, typical, (per_item(left, gain) - noise).clamp(min=0), floor, cell, block)

        return problem.shared("speckle", build)

    @staticmethod
    def _blur(setup: _Setup, blocks: Tensor, cells: float) -> Tensor:
        return speckle.blur(blocks, (cells * setup.cell[0] / setup.block[0], cells * setup.cell[1] / setup.block[1]))

    @staticmethod
    def _detect(problem: Problem, image: Tensor) -> Tensor:
        return squared_magnitude(image).mean(-3) if problem.ndim == 3 else squared_magnitude(image)

    @staticmethod
    def _looks(problem: Problem) -> int:
        return math.prod(problem.operator.input_shape[:-2])

    @staticmethod
    def _has_signal(problem: Problem) -> Tensor:
        return problem.inner(problem.backprojection, problem.backprojection) != 0
