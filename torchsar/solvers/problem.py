"""One batch of inverse problems, in the units that a solver works in."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchsar.core.errors import InputError, require_flag
from torchsar.graphs import Graph
from torchsar.linalg import Hermitian, magnitude, squared_magnitude
from torchsar.linalg.batch import inner, largest, per_item, ratio, reciprocal
from torchsar.linalg.complex import complex_dtype
from torchsar.linalg.hermitian import scaled
from torchsar.operators import LinearOperator
from torchsar.regularizers import Regularizer

T = TypeVar("T")


class Problem:
    """The data term `½‖y − Ax‖²`, as a solver's step sees it.

    With `normalize`, each batch item is scaled so that `AᴴA` has a unit mean diagonal and `Aᴴy` a unit peak. A given
    `scale` stands in for that peak, and `adjoint` is `Aᴴy` if that is at hand.

    >>> from torchsar.operators import Diagonal
    >>> Problem(Diagonal(torch.full((1, 2), 3.0)), torch.tensor([[6j, 3j]])).backprojection.abs()
    tensor([[1.0000, 0.5000]])
    """

    backprojection: Tensor
    """`Aᴴy`."""
    scale: Tensor
    """Per item: an image of this problem, times `scale`, is in the units of the data."""
    may_overwrite_state = False
    """Whether no state is needed after its step, which may then overwrite those parts that give no result."""

    def __init__(
        self,
        operator: LinearOperator,
        samples: Tensor,
        normalize: bool = True,
        scale: Tensor | None = None,
        adjoint: Tensor | None = None,
    ) -> None:
        if not isinstance(operator, LinearOperator):
            raise InputError(f"the operator must be a LinearOperator, got {type(operator).__name__}")
        if not isinstance(samples, Tensor):
            raise InputError(f"the samples must be a tensor, such as data.samples, got {type(samples).__name__}")
        operator.check_output(samples)
        self.operator, self._samples = operator, samples.to(complex_dtype(samples))
        self._differentiable = torch.is_grad_enabled()
        self._shared: dict[str, Any] = {}
        backprojection = operator.adjoint(self._samples) if adjoint is None else adjoint
        self.ndim, self.normalized = len(operator.input_shape), require_flag("normalize", normalize)
        self.batch_shape = backprojection.shape[: -self.ndim]

        ones = backprojection.real.new_ones(self.batch_shape)
        self._gain = operator.mean_gain(backprojection) * ones
        self._inverse_gain = ratio(ones, self._gain) if normalize else ones
        matched = backprojection * per_item(self._inverse_gain, backprojection)
        if normalize and scale is not None:
            self.scale = torch.where(scale > 0, scale, 1) * ones
        else:
            self.scale = self.peak(matched) if normalize else ones
        self.backprojection = matched * per_item(1 / self.scale, matched)
        factor = per_item(self._inverse_gain, matched)
        self._normal = scaled(operator.normal, factor, per_item(self._gain, factor) * factor)

    @property
    def normal(self) -> Hermitian:
        """`AᴴA`, with its mean diagonal standing for the whole diagonal."""
        return self._normal

    @property
    def max_gain(self) -> Tensor:
        """Per item, a bound on the largest eigenvalue of `AᴴA`."""
        return self.shared("max_gain", lambda: self.operator.max_gain(self.backprojection) * self._inverse_gain)

    @property
    def sample_scale(self) -> Tensor:
        """Per item: samples in the data's units, times this, are in those of this problem."""
        return torch.where(self._inverse_gain > 0, self._inverse_gain, 1).sqrt() / self.scale

    def shared(self, name: str, build: Callable[[], T]) -> T:
        """`build()`, made once for all the steps of this solve."""
        if name not in self._shared:
            # It may be asked for first where no gradients are recorded, and later where they are.
            with torch.set_grad_enabled(self._differentiable):
                self._shared[name] = build()
        return self._shared[name]

    def inner(self, first: Tensor, second: Tensor) -> Tensor:
        """The real part of each item's inner product."""
        return inner(first, second, len(self.batch_shape))

    def total(self, values: Tensor) -> Tensor:
        """The sum over each item."""
        return values if values.shape == self.batch_shape else values.reshape(*self.batch_shape, -1).sum(-1)

    def power(self, image: Tensor) -> Tensor:
        """`|x|²`, averaged over any channels that the operator declares, whose axes stay."""
        channels = tuple(range(-self.ndim, -self.operator.space_axes))
        return squared_magnitude(image).mean(channels, keepdim=True) if channels else squared_magnitude(image)

    def misfit(self, image: Tensor, normal_image: Tensor) -> Tensor:
        """`½‖y − Ax‖²` from `x` and `AᴴAx`, with no further transform.

        The terms cancel, so the error is about 1e-5 · ‖y‖² in complex64: fit for a history, not for a stopping rule.
        """
        explained = self.inner(image, torch.add(self.backprojection, normal_image, alpha=-0.5))
        return (self.shared("half energy", lambda: self._energy() / 2) - explained).clamp(min=0)

    def to_data_units(self, values: Tensor, power: int = 1) -> Tensor:
        """Undo the normalization of an image, or with `power=2` of a power map."""
        return values * per_item(self.scale**power, values)

    def normalized_samples(self) -> Tensor:
        """`y`, over `scale`, for each item."""
        shape = (*self.batch_shape, *self.operator.output_shape)
        samples = torch.where(self._samples.isnan(), 0, self._samples).expand(shape)  # NaN may be masked
        return samples * per_item(1 / self.scale, samples)

    def matched(self, samples: Tensor) -> Tensor:
        """What `backprojection` is to `normalized_samples`, for others."""
        image = self.operator.adjoint(samples)
        return image * per_item(self._inverse_gain, image)

    def _energy(self) -> Tensor:
        samples = self.normalized_samples()
        return self.inner(samples, samples) * self._inverse_gain

    def peak(self, matched: Tensor) -> Tensor:
        """Each item's largest magnitude, or 1 if it is all zero."""
        size = largest(matched, len(self.batch_shape))
        unit = matched * per_item(reciprocal(size), matched)
        peak = size * magnitude(unit).flatten(-self.ndim).amax(-1)
        return torch.where(peak > 0, peak, 1)


def require_same_space(solver: nn.Module, operator: LinearOperator) -> None:
    """Raise if a prior for images would take a volume's layers for a batch or for channels, or the reverse."""
    for prior in solver.modules():
        axes = prior.space_axes if isinstance(prior, Regularizer) else 2 if isinstance(prior, Graph) else None
        if axes == 3 and operator.space_axes < 3:
            raise InputError(f"this {type(prior).__name__} is for volumes, but the grid has no layers")
        if axes == 2 and operator.space_axes == 3 and operator.channel_axes is not None:
            remedy = "use method=fused_lasso with graph=tv" if isinstance(prior, Graph) else "give it space_axes=3"
            raise InputError(f"this {type(prior).__name__} is for images, but the operator takes volumes; {remedy}")


def has_channels(problem: Problem) -> bool:
    """For a solver of images: whether each problem is a stack of them. Raises if it is neither that nor one image."""
    operator = problem.operator
    if operator.space_axes != 2 or problem.ndim > 3:
        raise InputError(
            f"this solver works on images, but the operator takes shape {operator.input_shape}; if the first axis is "
            "channels or looks, build it with operators.Stacked, or set its channel_axes to 1"
        )
    return bool(operator.channel_axes)


def is_stack_of_images(problem: Problem) -> bool:
    """For a solver that only couples channels: whether the operator takes (channels, rows, columns)."""
    return len(problem.operator.input_shape) == 3 and problem.operator.channel_axes in (1, None)
