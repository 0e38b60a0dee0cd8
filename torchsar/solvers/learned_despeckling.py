"""The learned prior on an image that has no phase."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsar.core import filters
from torchsar.core.errors import InputError
from torchsar.data.detection import Detection
from torchsar.linalg import squared_magnitude
from torchsar.linalg.batch import ratio
from torchsar.regularizers import PowerNet
from torchsar.solvers.learned_dedr import Correction, Estimate, LearnedDEDR, Radar, State, linear_and_log
from torchsar.solvers.problem import Problem
from torchsar.solvers.speckled_scene import count_looks, detect

_MOST_LOOKS = 64.0  # as many as training saw
_FAINTEST = 0.01  # of the neighbours' mean: where noise was subtracted, an intensity may be zero
_ZERO = 0.01  # of the neighbours' intensity: processors clip at zero or at some small number
_ZEROS_REACH = 8  # pixels
_MOST_TAKEN, _LEAST_LEFT = 0.8, 0.1  # of a mean intensity, as noise
_ONE_LOOK_ERROR = 10.0  # dB, which single-look speckle stays within nine times in ten
_TINY = 1e-30  # keeps the root's slope finite
_NO_PHASE = -1.0  # in the place of the far sidelobes, which are never negative


class LearnedDespeckling(LearnedDEDR):
    """Estimates the mean intensity of a detected image, whose amplitudes are the samples of an identity operator.

    It takes the stages of `LearnedDEDR`. With no phase there is nothing to solve, so the network sees the image itself.
    """

    def __init__(self, network: PowerNet, detection: Detection, **settings: Any) -> None:
        super().__init__(network, **settings)
        self.detection = detection

    def start(self, problem: Problem, image: Tensor) -> State:
        if self.network.edition == 1:
            raise InputError("the prior's first edition cannot take a detected image; use the second")
        intensity = image.abs().square() + self._removed_noise(problem)
        return super().start(problem, (intensity + _FAINTEST * filters.box_mean(intensity)).sqrt().to(image))

    def finish(self, problem: Problem, state: State) -> tuple[Tensor, dict[str, Tensor]]:
        """The image is the root of the map."""
        image, extras = super().finish(problem, state)
        return extras["power"].sqrt().expand(image.shape).to(image), extras

    @property
    def _corrections(self) -> Sequence[Correction]:
        return self.corrections or ()

    def _solve(self, problem: Problem, prior: Tensor, start: Tensor) -> Tensor:
        return (squared_magnitude(problem.backprojection) + self._removed_noise(problem) + _TINY).sqrt().to(start)

    def _removed_noise(self, problem: Problem) -> Tensor:
        """The noise power whose subtraction left the zeros nearby. With it put back, the speckle is as in training."""

        def build() -> Tensor:
            intensity, looks = squared_magnitude(problem.backprojection.detach()), self.detection.looks
            darkest = filters.box_min(filters.box_mean(intensity))  # so that the rim of a shadow is no zero
            zeros, around = (intensity < _ZERO * darkest).to(intensity), filters.wide_mean(intensity, 2)
            share = filters.wide_mean(zeros, _ZEROS_REACH)
            ground = ratio(filters.wide_mean(zeros * (around + _TINY).log(), _ZEROS_REACH), share).exp()
            # Wilson and Hilferty's quantile of speckle: so much of the mean was taken off.
            root = 1 - 1 / (9 * looks) + 2**0.5 * (2 * share - 1).clamp(-1, 0).erfinv() / (9 * looks) ** 0.5
            taken = root.clamp(0, _MOST_TAKEN ** (1 / 3)) ** 3
            return ground * taken / (1 - taken)

        return problem.shared("removed noise", build)

    def _estimate(self, problem: Problem, state: State, corrections: Sequence[Correction]) -> Estimate:
        noisy, uncertainty = super()._estimate(problem, state, corrections)
        assert uncertainty is not None
        # The truth is seldom further from the map than the pixel is, plus what speckle does to one pixel.
        apart = 10 * ((detect(problem, state.image) + _TINY) / noisy).detach().log10().abs()
        uncertainty = torch.minimum(uncertainty, apart + _ONE_LOOK_ERROR * self._radar(problem).looks ** -0.5)
        power = torch.maximum(noisy - self._removed_noise(problem), _LEAST_LEFT * noisy)
        return Estimate(power, uncertainty * noisy / power)

    def _evidence(self, problem: Problem, state: State, prior: Tensor, detected: Tensor) -> list[Tensor]:
        """The intensity over the map: as it is, and in units of the speckle's spread."""
        ratios, spread = linear_and_log(detected / state.power), self._radar(problem).looks ** -0.5
        zeros = torch.zeros_like(detected)
        return [*ratios, *((each / spread).asinh() for each in ratios), zeros, zeros + 1, zeros]

    def _sharpened(self, problem: Problem, level: Tensor, detected: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
        power = torch.lerp(level.exp(), detected + self._scene(problem).floor, share)
        return power, power.log()

    def _radar(self, problem: Problem) -> Radar:
        def build() -> Radar:
            looks, spectrum = (
                min(self.detection.looks * count_looks(problem), _MOST_LOOKS),
                self._scene(problem).spectrum,
            )
            lags = zip(self.detection.along_x, self.detection.along_y, strict=True)
            # About the root, which is the field's correlation, but one that leaves an estimate's noise small.
            facts = [*(each / (each + 0.05) ** 0.5 for pair in lags for each in pair), 0, 0, _NO_PHASE, looks**-0.5]
            ones = torch.ones_like(problem.scale)
            return Radar(
                (1, 1), spectrum, ones[..., None, None], looks, torch.stack([each * ones for each in facts], -1)
            )

        return problem.shared("radar", build)
