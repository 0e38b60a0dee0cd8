"""How a training step moves the parameters."""

import math
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchsar.learning.model import Trainable

Kind = Literal["adam", "muon"]
_MOMENTUM = 0.95
_DECAY = 0.02
_MATRIX_RATE = 5.0  # times the network's learning rate, since an orthogonal step is small in each entry
_WARM_UP = 50  # steps
_COOLING_SHARE = 0.7  # of the steps
_POLYNOMIAL = (3.4445, -4.775, 2.0315)  # Jordan et al. 2024: it lifts small singular values fastest


class Optimizer(torch.optim.Adam):
    """Adam. With `muon`, a convolution instead steps along its momentum with all singular values set to about 1.

    That trains the prior in a fraction of the steps. torch's own Muon works in bfloat16, which most CPUs emulate.
    """

    def __init__(self, model: Trainable, kind: Kind, rates: tuple[float, float], steps: int) -> None:
        network = [] if model.network is None else list(model.network.parameters())
        super().__init__([{"params": list(model.settings.parameters())}, {"params": network}])
        self.kind, self.rates, self.steps = kind, rates, steps
        # A layer with only a few outputs has no matrix to speak of.
        self.matrices = [each for each in network if kind == "muon" and each.ndim == 4 and len(each) >= 8]
        self.matrices = [each for each in self.matrices if each.requires_grad and not each.is_complex()]

    def schedule(self, step: int) -> None:
        """Set the learning rates for step 1, 2, …: a cosine for Adam, and for Muon a plateau between two ramps."""
        done = (step - 1) / self.steps
        factor = (1 + math.cos(math.pi * done)) / 2
        if self.kind == "muon":
            factor = min(step / min(_WARM_UP, 1 + self.steps / 10), 1, (1 - done) / _COOLING_SHARE)
        for group, rate in zip(self.param_groups, self.rates, strict=True):
            group["lr"] = rate * factor

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        rate = _MATRIX_RATE * self.param_groups[1]["lr"]
        for matrix in self.matrices:
            assert matrix.grad is not None
            momentum = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix))
            self.state[matrix].setdefault("step", torch.zeros(()))  # Adam looks for one when it loads a state
            momentum.lerp_(matrix.grad, 1 - _MOMENTUM)
            direction = _orthogonalized(matrix.grad.lerp(momentum, _MOMENTUM).flatten(1))
            matrix.mul_(1 - rate * _DECAY).sub_(direction.reshape(matrix.shape), alpha=rate)
            matrix.grad = None  # which Adam then passes over
        return super().step(closure)


def _orthogonalized(matrix: Tensor | nn.Parameter) -> Tensor:
    """By Newton–Schulz steps."""
    rows, columns = matrix.shape
    if rows > columns:
        return _orthogonalized(matrix.T).T * math.sqrt(rows / columns)
    linear, cubic, quintic = _POLYNOMIAL
    result = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = result @ result.T
        result = linear * result + (cubic * gram + quintic * gram @ gram) @ result
    return result
