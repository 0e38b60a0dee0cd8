"""Channels or looks as one problem."""

from torch import Tensor

from torchsar.core.errors import require_count
from torchsar.operators.base import LinearOperator


class Stacked(LinearOperator):
    """`operator` on `count` images at once, whose axis a solver then treats as part of one problem, not as a batch.

    The images share one normalization. An operator with a batch of that size gives each image its own model.

    >>> from torchsar.operators import FiniteDifference
    >>> Stacked(FiniteDifference((4, 5)), 3).input_shape
    (3, 4, 5)
    """

    def __init__(self, operator: LinearOperator, count: int) -> None:
        count = require_count("count", count)
        super().__init__((count, *operator.input_shape), (count, *operator.output_shape))
        self.operator = operator

    @property
    def channel_axes(self) -> int:  # type: ignore[override]
        return 1 + (self.operator.channel_axes or 0)

    def forward(self, x: Tensor) -> Tensor:
        self.check_input(x)
        return self.operator(x)

    def adjoint(self, y: Tensor) -> Tensor:
        self.check_output(y)
        return self.operator.adjoint(y)

    def normal(self, x: Tensor) -> Tensor:
        self.check_input(x)
        return self.operator.normal(x)

    def mean_gain(self, like: Tensor) -> Tensor:
        gains = self.operator.mean_gain(like)
        return gains.mean(-1) if gains.ndim else gains

    def max_gain(self, like: Tensor) -> Tensor:
        gains = self.operator.max_gain(like)
        return gains.amax(-1) if gains.ndim else gains
