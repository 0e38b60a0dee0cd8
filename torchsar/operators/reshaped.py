"""An operator under other shapes."""

from collections.abc import Sequence

from torch import Tensor

from torchsar.operators.base import LinearOperator


class Reshaped(LinearOperator):
    """`operator`, with the same entries arranged in these shapes. It keeps the fast `normal` and the gains."""

    def __init__(self, operator: LinearOperator, input_shape: Sequence[int], output_shape: Sequence[int]) -> None:
        super().__init__(input_shape, output_shape)
        self.operator = operator
        self.channel_axes = operator.channel_axes if self.input_shape == operator.input_shape else None

    def forward(self, x: Tensor) -> Tensor:
        self.check_input(x)
        return _reshaped(self.operator(self._inner(x)), self.operator.output_shape, self.output_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        self.check_output(y)
        return self._outer(self.operator.adjoint(_reshaped(y, self.output_shape, self.operator.output_shape)))

    def normal(self, x: Tensor) -> Tensor:
        self.check_input(x)
        return self._outer(self.operator.normal(self._inner(x)))

    def mean_gain(self, like: Tensor) -> Tensor:
        return self.operator.mean_gain(like)

    def max_gain(self, like: Tensor) -> Tensor:
        return self.operator.max_gain(like)

    def _inner(self, x: Tensor) -> Tensor:
        return _reshaped(x, self.input_shape, self.operator.input_shape)

    def _outer(self, x: Tensor) -> Tensor:
        return _reshaped(x, self.operator.input_shape, self.input_shape)


def _reshaped(values: Tensor, old: tuple[int, ...], new: tuple[int, ...]) -> Tensor:
    return values.reshape(*values.shape[: -len(old)], *new)
