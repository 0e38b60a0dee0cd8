"""Proximal gradient with a head start on a cheap stand-in for `AᴴA`."""

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torchsar.linalg.batch import per_item, reciprocal
from torchsar.linalg.circulant import point_response, response_spectrum
from torchsar.solvers.driver import choose
from torchsar.solvers.problem import Problem
from torchsar.solvers.proximal_gradient import ProximalGradient, State, next_momentum

_ROUNDS, _STEPS = 8, 6
_LEAST_GAIN = 1e-6  # of the objective
_MARGIN = 1 / 8  # of each axis, so that opposite edges of the image hardly see each other
_OVERSTEP = 1.45


class TwoLevel(ProximalGradient):
    """`ProximalGradient` for large images, which does most of its work before its first step.

    The exact `AᴴA` of phase history needs FFTs of four times the image's area. The start here takes up to eight rounds
    of six steps with a circular convolution hardly larger than the image, plus what that missed after the last round.
    A round that does not lower the exact objective is dropped. The steps that follow, and so the minimum, are exact.

    >>> import torchsar as ts
    >>> solver = TwoLevel(ts.regularizers.Lp(p=1, weight=0.25), iterations=20)
    >>> solver(ts.operators.Diagonal(torch.ones(1, 2)), torch.tensor([[1j, 0.1j]])).image.abs()
    tensor([[0.7500, 0.0000]])
    """

    def first_image(self, problem: Problem) -> Tensor:
        return torch.zeros_like(problem.backprojection)

    def start(self, problem: Problem, image: Tensor) -> State:
        rows, columns = image.shape[-2:]
        size = [next_fast_len(round(count * (1 + _MARGIN)), real=True) for count in (rows, columns)]
        spectrum = response_spectrum(point_response(problem.normal, image), size)
        step = self.step_size() * _OVERSTEP * reciprocal(spectrum.amax((-2, -1), keepdim=True))
        passed = ((1 - step * spectrum) / (size[0] * size[1])).to(image.dtype)

        def descend(values: Tensor) -> Tensor:
            """`values − step · AᴴA values`, nearly."""
            return torch.fft.ifft2(torch.fft.fft2(values, size) * passed, norm="forward")[..., :rows, :columns]

        is_cold = self.tolerance and not image.any()
        normal_image = image if is_cold else problem.normal(image)
        kept = State(image, normal_image, image, normal_image, *[torch.ones_like(problem.scale)] * 2)
        least = self.record(problem, kept)["objective"]
        for _ in range(_ROUNDS):
            image, ahead, momentum = kept.image, kept.lookahead, kept.momentum
            offset = image + step * (problem.backprojection - kept.normal_image) - descend(image)
            for _ in range(_STEPS):
                previous, image = image, self.regularizer.prox(descend(ahead) + offset, step)
                momentum, push = next_momentum(momentum)
                ahead = torch.lerp(image, previous, -per_item(push, image).to(image.dtype))
            trial = kept._replace(image=image, normal_image=problem.normal(image), lookahead=ahead, momentum=momentum)
            objective = self.record(problem, trial)["objective"]
            is_better, least = objective < (1 - _LEAST_GAIN) * least, torch.minimum(objective, least)
            kept = choose(is_better, trial, kept, may_wait=bool(self.tolerance))
            if self.tolerance and not is_better.any():
                break
        return kept._replace(normal_lookahead=problem.normal(kept.lookahead), boost=_OVERSTEP * kept.boost)
