"""The contract of a linear operator, and its algebra."""

import math
from collections.abc import Sequence
from functools import reduce
from numbers import Number

import numpy as np
import torch
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.tensors import cast_like
from torchsar.core.tracking import is_tracked, outside_transforms
from torchsar.linalg.batch import inner, per_item, reciprocal
from torchsar.linalg.complex import cis, complex_dtype, squared_magnitude
from torchsar.operators.storage import TensorStore

_PROBED_ENTRIES = 2**16  # the mean diagonal is then good to about 1%
_MOST_PROBES = 32
_POWER_STEPS = 20
_POWER_MARGIN = 1.05  # the power method approaches the norm from below


class LinearOperator(TensorStore):
    """A linear map from (..., *input_shape) to (..., *output_shape); leading axes are a batch.

    A new operator supplies `forward` and `adjoint`. It may override `normal`, `mean_gain` and `max_gain` with
    faster or exact versions. `A @ B`, `A + B` and `c * A` are operators too.

    >>> class Flip(LinearOperator):
    ...     def forward(self, x): return x.flip(-1)
    ...     def adjoint(self, y): return y.flip(-1)
    >>> flip = Flip((2, 3), (2, 3))
    >>> adjoint_error(flip.H @ flip) < 1e-12
    True
    """

    isometric = False
    """Whether `AᴴA` is the identity."""
    channel_axes: int | None = None
    """How many leading axes of `input_shape` are channels; the others are space. If it is None, all are taken as space,
    except that a solver for channels alone takes the first of three."""

    def __init__(self, input_shape: Sequence[int], output_shape: Sequence[int]) -> None:
        super().__init__()
        self.input_shape, self.output_shape = tuple(input_shape), tuple(output_shape)

    def forward(self, x: Tensor) -> Tensor:
        """`A x`."""
        raise NotImplementedError

    def adjoint(self, y: Tensor) -> Tensor:
        """`Aᴴ y`."""
        raise NotImplementedError

    def normal(self, x: Tensor) -> Tensor:
        """`AᴴA x`."""
        return x if self.isometric else self.adjoint(self(x))

    def mean_gain(self, like: Tensor) -> Tensor:
        """The mean diagonal of `AᴴA`, for each item that the operator treats differently.

        `like` gives the device and the precision. Unless overridden, this is an estimate from fixed random probes.
        """
        size = math.prod(self.input_shape)
        probes = _random_phasors((min(_MOST_PROBES, -(-_PROBED_ENTRIES // size)), *self.input_shape), like)
        outputs = torch.stack([self(probe) for probe in probes])
        return inner(outputs, outputs, outputs.ndim - len(self.output_shape)).mean(0) / size

    def max_gain(self, like: Tensor) -> Tensor:
        """A bound on the largest eigenvalue of `AᴴA`. Unless overridden, it comes from the power method."""
        vector = _random_phasors(self.input_shape, like) / math.sqrt(math.prod(self.input_shape))
        for _ in range(_POWER_STEPS):
            vector = self.normal(vector)
            gain = torch.linalg.vector_norm(vector.flatten(-len(self.input_shape)), dim=-1)
            vector = vector * per_item(reciprocal(gain), vector)
        return _POWER_MARGIN * gain

    @property
    def H(self) -> "LinearOperator":
        """The adjoint, as an operator."""
        return _Adjoint(self)

    def __matmul__(self, other: "LinearOperator") -> "LinearOperator":
        """The operator that applies `other`, then this one."""
        return _Composition(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        return _Sum(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return _Sum(self, -other) if isinstance(other, LinearOperator) else NotImplemented

    def __mul__(self, factor: complex | Tensor) -> "LinearOperator":
        """This operator times a number, or a tensor of one number that may be a parameter."""
        return _Multiple(self, factor) if isinstance(factor, Number | Tensor) else NotImplemented

    __rmul__ = __mul__
    __array_ufunc__ = None  # so that NumPy's numbers leave the product to this class

    def __neg__(self) -> "LinearOperator":
        return -1 * self

    def absorb(self, weights: Tensor) -> "LinearOperator | None":
        """This operator with real weights on its output, if it can take them and keep its fast `normal`."""
        return None

    def real_factors(self) -> list[Tensor] | None:
        """If it multiplies each entry by a phase and by real factors, those factors; else None."""
        return None

    @property
    def space_axes(self) -> int:
        """How many trailing axes of `input_shape` are space: 2 for an image."""
        return len(self.input_shape) - (self.channel_axes or 0)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """That of the batch items which it treats differently."""
        return ()

    def check_input(self, x: Tensor) -> None:
        """Raise unless `x` ends in `input_shape`."""
        self._check(x, self.input_shape, "an input")

    def check_output(self, y: Tensor) -> None:
        """Raise unless `y` ends in `output_shape`."""
        self._check(y, self.output_shape, "samples")

    def _check(self, tensor: Tensor, shape: tuple[int, ...], role: str) -> None:
        if not isinstance(tensor, Tensor):
            raise InputError(f"{type(self).__name__} takes {role} as a tensor, got {type(tensor).__name__}")
        if tuple(tensor.shape[-len(shape) :]) != shape:
            raise InputError(f"{type(self).__name__} takes {role} ending in shape {shape}, got {tuple(tensor.shape)}")
        batch = tuple(tensor.shape[: -len(shape)])
        if len(batch) > 1 and batch[-1] == 1 < batch[-2] and self.batch_shape == (batch[-2],):
            raise InputError(
                f"{type(self).__name__} holds a batch of {batch[-2]}, and {role} of shape {tuple(tensor.shape)} would "
                f"make {batch[-2]}×{batch[-2]} problems; squeeze the axis of 1, or expand it if you mean that"
            )

    def extra_repr(self) -> str:
        return f"{self.input_shape} -> {self.output_shape}"


class _Adjoint(LinearOperator):
    def __init__(self, operator: LinearOperator) -> None:
        super().__init__(operator.output_shape, operator.input_shape)
        self.operator = operator

    @property
    def channel_axes(self) -> int | None:  # type: ignore[override]
        count = self.operator.channel_axes
        return count if self.input_shape[:count] == self.output_shape[:count] else None

    def forward(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator(y)

    def max_gain(self, like: Tensor) -> Tensor:
        return self.operator.max_gain(like)

    @property
    def H(self) -> LinearOperator:
        return self.operator


class _Composition(LinearOperator):
    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        if outer.input_shape != inner.output_shape:
            raise InputError(
                f"cannot compose: {type(outer).__name__} takes shape {outer.input_shape} "
                f"but {type(inner).__name__} gives {inner.output_shape}"
            )
        super().__init__(inner.input_shape, outer.output_shape)
        self.outer, self.inner = outer, inner

    @property
    def channel_axes(self) -> int | None:  # type: ignore[override]
        keeps_shape = self.inner.input_shape == self.inner.output_shape
        return self.outer.channel_axes if self.inner.channel_axes is None and keeps_shape else self.inner.channel_axes

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def normal(self, x: Tensor) -> Tensor:
        if self.outer.isometric:
            return self.inner.normal(x)
        if not any(map(is_tracked, self.outer.real_factors() or ())) and (merged := self._merged(x)):
            self.check_input(x)
            return merged.normal(x)
        return self.inner.adjoint(self.outer.normal(self.inner(x)))

    def real_factors(self) -> list[Tensor] | None:
        outer, inner = self.outer.real_factors(), self.inner.real_factors()
        return None if outer is None or inner is None else outer + inner

    def mean_gain(self, like: Tensor) -> Tensor:
        simpler = self._with_same_gains(like)
        return simpler.mean_gain(like) if simpler else super().mean_gain(like)

    def max_gain(self, like: Tensor) -> Tensor:
        simpler = self._with_same_gains(like)
        return simpler.max_gain(like) if simpler else super().max_gain(like)

    def _with_same_gains(self, like: Tensor) -> LinearOperator | None:
        """A simpler operator with the same gains as the whole."""
        if self.outer.isometric:
            return self.inner
        is_unitary = self.inner.isometric and self.inner.input_shape == self.inner.output_shape
        return self.outer if is_unitary else self._merged(like)

    def _merged(self, like: Tensor) -> LinearOperator | None:
        """The inner operator with the outer one's factors as they are now. It has the same `AᴴA` as the whole."""
        if (factors := self.outer.real_factors()) is None:
            return None

        def merge(like: Tensor) -> LinearOperator | None:
            return self.inner.absorb(reduce(torch.mul, factors)) if factors else self.inner

        return self.table(merge, like, [*factors, *self.inner.tensors()])


class _Sum(LinearOperator):
    def __init__(self, first: LinearOperator, second: LinearOperator) -> None:
        if (first.input_shape, first.output_shape) != (second.input_shape, second.output_shape):
            raise InputError(f"cannot add operators of the shapes {first.extra_repr()} and {second.extra_repr()}")
        super().__init__(first.input_shape, first.output_shape)
        self.first, self.second = first, second
        self.channel_axes = second.channel_axes if first.channel_axes is None else first.channel_axes

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.first.batch_shape, self.second.batch_shape)

    def forward(self, x: Tensor) -> Tensor:
        return self.first(x) + self.second(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.first.adjoint(y) + self.second.adjoint(y)


class _Multiple(LinearOperator):
    factor: Tensor

    def __init__(self, operator: LinearOperator, factor: complex | Tensor) -> None:
        factor = factor if isinstance(factor, Tensor) else torch.from_numpy(np.array(factor * 1.0))
        if factor.numel() != 1:
            raise InputError(
                f"an operator is multiplied by one number, not by shape {tuple(factor.shape)}; use Diagonal"
            )
        super().__init__(operator.input_shape, operator.output_shape)
        self.operator, self.channel_axes = operator, operator.channel_axes
        self.hold("factor", factor)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.operator.batch_shape

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(x) * self._factor(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y) * self._factor(y).conj()

    def normal(self, x: Tensor) -> Tensor:
        return self.operator.normal(x) * squared_magnitude(self._factor(x))

    def mean_gain(self, like: Tensor) -> Tensor:
        return self.operator.mean_gain(like) * squared_magnitude(self._factor(like))

    def max_gain(self, like: Tensor) -> Tensor:
        return self.operator.max_gain(like) * squared_magnitude(self._factor(like))

    def _factor(self, like: Tensor) -> Tensor:
        return cast_like(self.factor, like).reshape(())


def _random_phasors(shape: tuple[int, ...], like: Tensor) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    with outside_transforms():  # vmap refuses random numbers, even from a fixed seed
        angles = 2 * math.pi * torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")
    return cast_like(cis(angles), like).to(complex_dtype(like))


def adjoint_error(operator: LinearOperator, dtype: torch.dtype = torch.complex128, device: str = "cpu") -> float:
    """How far `⟨Ax, y⟩` is from `⟨x, Aᴴy⟩` on random vectors, relative to their size: rounding, if `adjoint` is right.

    >>> from torchsar.operators import FiniteDifference
    >>> adjoint_error(FiniteDifference((5, 7))) < 1e-12
    True
    """
    generator = torch.Generator(device).manual_seed(0)
    with torch.no_grad():
        x = torch.randn(operator.input_shape, generator=generator, dtype=dtype, device=device)
        forward = operator(x)
        y = torch.randn(forward.shape, generator=generator, dtype=dtype, device=device)
        mismatch = (forward.conj() * y).sum() - (x.conj() * operator.adjoint(y)).sum()
        return float(mismatch.abs() / forward.norm())
