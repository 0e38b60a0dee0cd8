"""DEDR's loop with a network as the prior on the power map."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple, get_args

import torch
from torch import Tensor

from torchsar.core import filters
from torchsar.core.autocast import for_network
from torchsar.core.devices import require_same_device
from torchsar.core.errors import InputError, require_count, unknown
from torchsar.core.parameters import NON_NEGATIVE, Scalar, as_setting, require_number
from torchsar.linalg import magnitude, squared_magnitude
from torchsar.linalg.circulant import tapered_spectrum
from torchsar.operators import LinearOperator
from torchsar.regularizers import PowerNet
from torchsar.solvers import speckle
from torchsar.solvers.driver import Solver, relative_change
from torchsar.solvers.problem import Problem
from torchsar.solvers.speckled_scene import SpeckledScene, as_cell, count_looks, detect, has_signal

Correction = Literal["chance_points", "surfaces", "points"]

LOADING = 0.02
DEPTHS = {1: {"iterations": 4, "inner_iterations": 8}, 2: {"iterations": 3, "inner_iterations": 5}}
"""By edition: the stages and the conjugate-gradient steps that it was trained with."""
_WIDEST_CELL = 3.05  # in the network's pixels; an image that is sampled more finely is seen in blocks
_SPECTRUM_REACH = 32  # blocks of the point response that count, so that a tile and a whole scene look alike
_CALIBRATION_CELLS = 32
_MOST_POINT_GAIN = {1: 4.0, 2: 30.0}  # by edition; the second dims a point with no ground around it by up to 10 dB
_FIRST_POINTS = 6.0  # times the background
_SPILL = 0.1  # of a pixel's power, to its neighbours: a scatterer between pixels needs them all
_BRIGHTEST = 5.0  # nepers above the matched filter's peak
_EVEN, _CREDIBLE = 0.08, 12.0  # nepers of ripple; and times the background
_WIDE_RIPPLE = 2.0  # how much more it counts over a wide area, which chance alone leaves calmer
_WIDEST = 4.5  # the log of an uncertainty in dB
_SHARPENING_BIAS = 3.0  # an untrained network hardly sharpens


class State(NamedTuple):
    power: Tensor  # b
    level: Tensor  # the log of its means over blocks of pixels
    image: Tensor  # v, from the last b
    memory: Tensor
    is_first: Tensor
    log_uncertainty: Tensor  # on the blocks


class Estimate(NamedTuple):
    """A map of power, and the half-width in dB of its 90% interval if the network gives one."""

    power: Tensor
    uncertainty: Tensor | None


class Radar(NamedTuple):
    """What the network is told of the operator."""

    block: filters.Pair
    spectrum: Tensor  # that of the middle of the point response
    spread: Tensor  # the sum of that response's power
    looks: float
    facts: Tensor


class LearnedDEDR(Solver[State]):
    """Estimates the power `b` of a speckled scene in a few stages of `v = A(b) Aᴴy` and a correction by `network`.

    The solve takes out the sidelobes and the window. The network sees only ratios: the data over what `b` predicts,
    and `b` over its surroundings. So one network serves any operator, at any scale. `ts.methods.LearnedPrior` has
    a trained one. `noise`, `residual_noise`, `loading`, `cell`, looks and the result are as for `DEDR`. With a network
    of the second edition, the loading follows each pixel's surroundings, and `extras` holds the `uncertainty`.

    `corrections` follow the last stage: `chance_points` drops faint points on even ground, and `surfaces` and `points`
    scale those to predict the data's intensity. By default the first edition gets all, and the second `points`, with
    which it is trained.

    >>> import torchsar as ts
    >>> solver = LearnedDEDR(ts.methods.LearnedPrior.network())
    >>> speckled = 2 * torch.randn(64, 64, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    >>> solver(ts.operators.Diagonal(torch.ones(64, 64)), speckled).extras["power"].median().round()
    tensor(4.)
    """

    has_fixed_depth = True
    _steps_per_check = 1
    residual_noise: Tensor | None = None
    corrections: Sequence[Correction] | None = None

    def __init__(
        self,
        network: PowerNet,
        *,
        noise: float | None = None,
        residual_noise: Tensor | None = None,
        corrections: Sequence[Correction] | None = None,
        loading: Scalar = LOADING,
        cell: float | Sequence[float] | None = None,
        inner_iterations: int = DEPTHS[1]["inner_iterations"],
        **settings: Any,
    ) -> None:
        super().__init__(**{"iterations": DEPTHS[network.edition]["iterations"], **settings})
        if not self.normalize:
            raise InputError("the network works on the normalized problem; leave normalize on")
        for each in corrections or ():
            if each not in get_args(Correction):
                raise unknown("correction", each, get_args(Correction))
        self.network, self.residual_noise, self.corrections = network, residual_noise, corrections
        self.noise = None if noise is None else require_number("noise", noise, NON_NEGATIVE)
        self.loading = as_setting("loading", loading, NON_NEGATIVE)
        self.cell = None if cell is None else as_cell(cell)
        self.inner_iterations = require_count("inner_iterations", inner_iterations)

    def start(self, problem: Problem, image: Tensor) -> State:
        """A smooth background, and what stands far above it."""
        scene, radar = self._scene(problem), self._radar(problem)
        points, rest = self._first_points(problem, image)
        detected = detect(problem, rest) / radar.spread + scene.floor
        logs = filters.box_mean(filters.wide_mean(filters.coarsen(detected.log(), radar.block), 2))
        background = (logs + speckle.LOG_BIAS / radar.looks).exp()
        blocks = background + (filters.coarsen(detected, radar.block) - _FIRST_POINTS * background).clamp(min=0)
        seeds = detect(problem, points)
        power, blocks = (
            filters.refine(blocks, radar.block, image.shape) + seeds,
            blocks + filters.coarsen(seeds, radar.block),
        )
        return State(
            power=power,
            level=blocks.log(),
            image=torch.zeros_like(image),
            memory=self.network.empty_memory(blocks),
            is_first=torch.ones_like(problem.scale),
            log_uncertainty=torch.zeros_like(blocks),
        )

    def step(self, problem: Problem, state: State) -> State:
        """Solve with the present map, and let the network correct the map by what that leaves unexplained."""
        scene, radar, level = self._scene(problem), self._radar(problem), state.level
        prior = _with_spill(state, radar.block)
        image = self._solve(problem, prior, state.image)
        detected = detect(problem, image)

        near = filters.box_mean(level)
        far = filters.wide_mean(level, 4)
        wide = filters.wide_mean(level, 16)
        maps = [level - near, near - far, (far - wide) / 2, *self._evidence(problem, state, prior, detected)]
        (correction, towards_near, towards_far, sharpening, *more), memory = self._consult(maps, radar.facts, state)

        level = level + correction + towards_near.sigmoid() * (near - level) + towards_far.sigmoid() * (far - near)
        level = torch.maximum(level.clamp(max=_BRIGHTEST), scene.floor.log() - 2)
        power, level = self._sharpened(problem, level, detected, (sharpening - _SHARPENING_BIAS).sigmoid())
        return State(
            power=power,
            level=level,
            image=image,
            memory=memory,
            is_first=torch.zeros_like(state.is_first),
            log_uncertainty=more[0] if more else state.log_uncertainty,
        )

    def change(self, problem: Problem, before: State, after: State) -> Tensor:
        """Of the amplitudes, in which a few bright points count for less than in the powers."""
        return relative_change(problem, (before.level / 2).exp(), (after.level / 2).exp()) * has_signal(problem)

    def finish(self, problem: Problem, state: State) -> tuple[Tensor, dict[str, Tensor]]:
        image = self._solve(problem, _with_spill(state, self._radar(problem).block), state.image)
        power, uncertainty = self._estimate(problem, state, self._corrections)
        extras = self._scene(problem).extras(problem, power)
        return problem.to_data_units(image), extras | ({} if uncertainty is None else {"uncertainty": uncertainty})

    def estimates(self, operator: LinearOperator, samples: Tensor, scale: Tensor | None = None) -> Iterator[Estimate]:
        """That after each stage, to train on. Gradients pass between stages through the network's memory alone.

        That costs a fraction of a gradient through the solves, and lets every stage learn from the truth directly.
        """
        problem = Problem(operator, samples, scale=scale)
        state = self.start(problem, self.first_image(problem))
        for left in reversed(range(self.iterations)):
            cut = {name: getattr(state, name).detach() for name in ("power", "level", "image")}
            state = self.step(problem, state._replace(**cut))
            is_corrected = not left and self.network.edition > 1
            power, uncertainty = self._estimate(problem, state, self._corrections if is_corrected else ())
            yield Estimate(problem.to_data_units(power, 2), uncertainty)

    def stages(self, operator: LinearOperator, samples: Tensor, scale: Tensor | None = None) -> Iterator[Tensor]:
        """The maps of `estimates`."""
        return (each.power for each in self.estimates(operator, samples, scale))

    @property
    def _corrections(self) -> Sequence[Correction]:
        if self.corrections is not None:
            return self.corrections
        return get_args(Correction) if self.network.edition == 1 else ("points",)

    def _estimate(self, problem: Problem, state: State, corrections: Sequence[Correction]) -> Estimate:
        scene, block = self._scene(problem), self._radar(problem).block
        power = _without_chance_points(state, block) if "chance_points" in corrections else state.power
        if "surfaces" in corrections:
            power = power * scene.calibration(problem, power, _CALIBRATION_CELLS)
        if "points" in corrections:
            power = power * scene.point_calibration(problem, power, _MOST_POINT_GAIN[self.network.edition])
        if self.network.edition == 1:
            return Estimate(power, None)
        logs = filters.refine(state.log_uncertainty, block, power.shape)
        excess = (logs.detach() - _WIDEST).clamp(min=0)  # a plain clamp would leave training no way back
        return Estimate(power, (logs - excess).exp())

    def _first_points(self, problem: Problem, image: Tensor) -> tuple[Tensor, Tensor]:
        """Those that a few stages would not gather, as on a wide aperture, and the image without them."""
        scene = self._scene(problem)
        return scene.bright_points(problem, image, (scene.is_broad | scene.is_swamped) & (self.network.edition > 1))

    def _sharpened(self, problem: Problem, level: Tensor, detected: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
        """The map on the pixels, and its level."""
        return _within_blocks(level, detected, share, self._radar(problem).block), level

    def _solve(self, problem: Problem, prior: Tensor, start: Tensor) -> Tensor:
        return self._scene(problem).solve(problem, prior, self.loading(), start=start, iterations=self.inner_iterations)

    def _evidence(self, problem: Problem, state: State, prior: Tensor, detected: Tensor) -> list[Tensor]:
        """The solved and the matched image over what the map predicts of each, and how far each can be trusted."""
        scene, radar = self._scene(problem), self._radar(problem)
        block, loaded = radar.block, scene.loaded_noise(self.loading())
        loaded = filters.coarsen(loaded, block) if loaded.shape == prior.shape else loaded
        flat = speckle.flat_response(filters.coarsen(prior, block), radar.spectrum, scene.noise, loaded)
        solved = filters.coarsen(detected / prior, block) / flat.power

        own = state.level.exp() * radar.spread
        predicted = filters.coarsen(scene.matched_power(state.power), block) + 0.02 * own  # the FFT rounds
        matched = filters.coarsen(detect(problem, problem.backprojection), block) / predicted
        return [
            *linear_and_log(solved),
            *linear_and_log(matched),
            (predicted / own).log() / 2,
            2 * flat.gain * math.prod(block) - 1,
            2 * scene.noise / predicted,
        ]

    def _consult(self, maps: list[Tensor], facts: Tensor, state: State) -> tuple[Sequence[Tensor], Tensor]:
        """The network's outputs and memory, for a batch of any shape and precision."""
        dtype = next(self.network.parameters()).dtype
        inputs = torch.stack(maps, -3), torch.cat([facts, state.is_first[..., None]], -1), state.memory
        batch = state.is_first.shape
        require_same_device(self.network, facts)
        with for_network():
            outputs, memory = self.network(*(each.reshape(-1, *each.shape[len(batch) :]).to(dtype) for each in inputs))
        outputs, memory = (each.reshape(*batch, *each.shape[1:]).to(state.level.dtype) for each in (outputs, memory))
        return outputs.unbind(-3), memory

    def _scene(self, problem: Problem) -> SpeckledScene:
        def build() -> SpeckledScene:
            scene = SpeckledScene.of(problem, self.noise, self.cell, self.residual_noise)
            return scene if self.network.edition == 1 else scene.with_local_loading(problem, _block(scene))

        return problem.shared("scene", build)

    def _radar(self, problem: Problem) -> Radar:
        return problem.shared("radar", lambda: _describe(self._scene(problem), count_looks(problem)))


def _block(scene: SpeckledScene) -> filters.Pair:
    return math.ceil(scene.cell[0] / _WIDEST_CELL), math.ceil(scene.cell[1] / _WIDEST_CELL)


def _describe(scene: SpeckledScene, looks: int) -> Radar:
    down, across = _block(scene)
    spectrum = tapered_spectrum(scene.response, (_SPECTRUM_REACH * down, _SPECTRUM_REACH * across))
    energies = squared_magnitude(scene.response)
    spread = energies.sum((-2, -1), keepdim=True)

    def correlation(rows: int, columns: int) -> Tensor:
        return magnitude(scene.response[..., rows * down % energies.shape[-2], columns * across % energies.shape[-1]])

    facts = [
        *(correlation(*lag) for lag in ((0, 1), (1, 0), (0, 2), (2, 0))),
        correlation(1, 1) - correlation(1, -1),  # the band's slant
        (spread / (down * across) + 1e-9).log()[..., 0, 0] / 2,
        2 * (spread / speckle.spread(spectrum) + 1e-9).log()[..., 0, 0],  # far sidelobes, as from missing pulses
        torch.full_like(spread[..., 0, 0], looks**-0.5),
    ]
    return Radar((down, across), spectrum, spread, looks, torch.stack(facts, -1))


def _with_spill(state: State, block: filters.Pair) -> Tensor:
    around = filters.refine(filters.box_mean(state.level.exp()), block, state.power.shape)
    return torch.lerp(state.power, around, _SPILL)


def _without_chance_points(state: State, block: filters.Pair) -> Tensor:
    """The map, less the faint points on even ground: there, a large image has as many by chance."""
    around = filters.wide_mean(state.level, 2)
    ripple = (state.level - around).abs().clamp(max=3 * _EVEN)
    unevenness = torch.maximum(filters.wide_mean(ripple, 4), _WIDE_RIPPLE * filters.wide_mean(ripple, 16))
    excess = (state.level - around).exp()
    doubt = (-((unevenness / _EVEN) ** 2)).exp() / (1 + (excess / _CREDIBLE) ** 2)
    kept = 1 - doubt * (1 - 1 / excess).clamp(min=0)
    return state.power * filters.refine(kept, block, state.power.shape)


def linear_and_log(observed_over_expected: Tensor) -> tuple[Tensor, Tensor]:
    """Speckle is averaged best on a linear scale, and shadows and points are told best on a logarithmic one."""
    return observed_over_expected / (1 + observed_over_expected / 20) - 1, (observed_over_expected + 0.05).log() / 2


def _within_blocks(level: Tensor, detected: Tensor, sharpening: Tensor, block: filters.Pair) -> Tensor:
    """Each block's power on its pixels: spread smoothly, or where there is a point, as the solved image has it."""
    if block == (1, 1):
        return level.exp()

    def on_pixels(blocks: Tensor) -> Tensor:
        whole = blocks.repeat_interleave(block[0], -2).repeat_interleave(block[1], -1)
        return whole[..., : detected.shape[-2], : detected.shape[-1]]

    smooth = filters.refine(level, block, detected.shape).exp()
    even, sharp = (each / on_pixels(filters.coarsen(each, block)) for each in (smooth, detected + 1e-3 * smooth))
    return on_pixels(level.exp()) * torch.lerp(even, sharp, on_pixels(sharpening))
