"""A choice of pulses that can be learned."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchsar.core.errors import InputError, require_count
from torchsar.core.parameters import require_number
from torchsar.core.tensors import cast_like
from torchsar.operators.base import LinearOperator

_BISECTIONS, _REACH = 40, 40.0


class PulseMask(LinearOperator):
    """Keeps `count` of the pulses of samples of `shape`, and learns which.

    In `eval` mode it keeps those with the highest `logits`. In `train` mode each pulse keeps a share of its power, and
    the shares sum to `count`; a lower `temperature` takes them nearer to 0 or 1. `draw()` moves them at random, so that
    training cannot come to rely on pulses that are half kept.

    >>> mask = PulseMask((6, 4), count=2).eval()
    >>> int(mask(torch.ones(6, 4)).sum()), [tuple(each.shape) for each in mask.parameters()]
    (8, [(6,)])
    """

    noise: Tensor

    def __init__(self, shape: Sequence[int], count: int, temperature: float = 0.3) -> None:
        super().__init__(shape[-2:], shape[-2:])
        if require_count("count", count) >= shape[-2]:
            raise InputError(f"a mask must keep fewer than all {shape[-2]} pulses, but count is {count}")
        self.count, self.temperature = count, require_number("temperature", temperature)
        self.logits = nn.Parameter(torch.zeros(shape[-2]))
        self.hold("noise", torch.zeros(shape[-2]))

    def draw(self, generator: torch.Generator | None = None) -> None:
        """Add new logistic noise to the logits. Do not call it between a solve and its backward pass."""
        uniform = torch.rand(len(self.logits), generator=generator, device=generator.device if generator else None)
        self.noise = uniform.logit(1e-6).to(self.logits.detach())

    @property
    def kept(self) -> Tensor:
        """True for the pulses that `eval` mode keeps."""
        return self.logits.argsort(descending=True, stable=True).argsort() < self.count

    def forward(self, x: Tensor) -> Tensor:
        self.check_input(x)
        return x * cast_like(self._gains() if self.training else self.kept.to(self.logits), x)[:, None]

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)

    def _gains(self) -> Tensor:
        """The roots of `sigmoid(score + shift)`, with the shift at which those sum to `count`."""
        scores = (self.logits + self.noise) / self.temperature
        fixed = scores.detach()
        low, high = -fixed.max() - _REACH, -fixed.min() + _REACH
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_over = (fixed + middle).sigmoid().sum() > self.count
            low, high = torch.where(is_over, low, middle), torch.where(is_over, middle, high)
        shares = (scores + low).sigmoid()
        # A Newton step gives the shift its gradient.
        shift = low - (shares.sum() - self.count) / (shares * (1 - shares)).sum().clamp(min=math.exp(-_REACH / 4))
        return (nn.functional.logsigmoid(scores + shift) / 2).exp()
