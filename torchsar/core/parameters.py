"""Settings that can be numbers or learned, and the ranges that they stay in."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor, nn

from torchsar.core.errors import InputError, require_flag

_iteration: ContextVar[int] = ContextVar("iteration", default=-1)
_RAW_LIMIT = 60.0  # exp(±60) is finite and not zero in float32


@contextmanager
def at_iteration(index: int) -> Iterator[None]:
    """Make per-iteration parameters take their value for step `index`. Elsewhere they take their last."""
    token = _iteration.set(index)
    try:
        yield
    finally:
        _iteration.reset(token)


def current_iteration() -> int:
    """The step under way, counted from 0; −1 outside a solve."""
    return _iteration.get()


@dataclass(frozen=True)
class Range:
    """The values above zero and up to `high`; `zero` admits zero too."""

    high: float = math.inf
    zero: bool = False

    def __contains__(self, value: float) -> bool:
        return math.isfinite(value) and (0 < value <= self.high or (self.zero and value == 0))

    def __str__(self) -> str:
        lower = "at least 0" if self.zero else "above 0"
        return lower if math.isinf(self.high) else f"{lower} and at most {self.high:g}"


POSITIVE = Range()
NON_NEGATIVE = Range(zero=True)


class Learned(nn.Module):
    """Pass this in place of a number to make the setting a trainable parameter that starts at `value`.

    No optimizer step can take it out of its valid range: what is trained is its logarithm, or its logit where the
    range has an upper end. With `per_iteration`, each step of the solver has its own value.

    >>> import torchsar as ts
    >>> weight = Learned(0.02, per_iteration=True)
    >>> solver = ts.solvers.IRLS(ts.regularizers.Lp(weight=weight), iterations=3)
    >>> weight.value.detach()
    tensor([0.0200, 0.0200, 0.0200])
    """

    def __init__(self, value: float, per_iteration: bool = False) -> None:
        super().__init__()
        self.initial = require_number("the start of a learned setting", value)
        self.per_iteration = require_flag("per_iteration", per_iteration)
        self.range: Range | None = None
        self.raw = nn.Parameter(torch.tensor(math.log(value)))

    @property
    def value(self) -> Tensor:
        """The current value; one per iteration if `per_iteration`."""
        raw = self.raw.real.clamp(-_RAW_LIMIT, _RAW_LIMIT)
        return raw.exp() if self.range is None or math.isinf(self.range.high) else self.range.high * raw.sigmoid()

    def forward(self) -> Tensor:
        """The value for the step under way."""
        return self.value[_iteration.get()] if self.raw.ndim else self.value

    def confine(self, name: str, valid: Range) -> None:
        """Adopt the range of the setting that this stands for."""
        if self.range is not None:
            if self.range.high != valid.high:
                raise InputError(f"{name} cannot share a Learned with a setting of another range; give each its own")
            return
        self.range = valid
        if math.isfinite(valid.high):
            # The end of the range has an infinite logit and no gradient, so start just inside.
            fraction = min(self.initial / valid.high, 0.999)
            self.raw.data.fill_(math.log(fraction / (1 - fraction)))

    def unroll(self, iterations: int) -> None:
        """Take one value per step, if `per_iteration`."""
        if not self.per_iteration:
            return
        if self.raw.ndim == 0:
            self.raw = nn.Parameter(self.raw.detach().repeat(iterations))
        elif len(self.raw) != iterations:
            raise InputError(f"this Learned has values for {len(self.raw)} iterations but the solver runs {iterations}")

    def extra_repr(self) -> str:
        return f"{self.initial:g}, per_iteration={self.per_iteration}"


class Given(nn.Module):
    """A setting that the caller supplies: a number, or a tensor that gradients flow back to.

    A tensor shaped (*batch, 1, 1) gives each batch item its own value.
    """

    def __init__(self, value: float | Tensor, valid: Range) -> None:
        super().__init__()
        self.value, self.valid = value, valid

    def forward(self) -> float | Tensor:
        return self.value

    def extra_repr(self) -> str:
        return str(self.value)


Scalar = float | Tensor | Learned


def as_setting(name: str, value: Scalar, valid: Range = POSITIVE) -> Learned | Given:
    """A module that returns the setting when called, after a check of its range."""
    if isinstance(value, Learned):
        require_number(name, value.initial, valid)
        value.confine(name, valid)
        return value
    if isinstance(value, Tensor):
        for extreme in () if value.is_meta else value.detach().aminmax():
            require_number(name, extreme.item(), valid)
        return Given(value, valid)
    return Given(require_number(name, value, valid), valid)


def require_number(name: str, value: object, valid: Range = POSITIVE) -> float:
    """`value` as a float, if it lies in `valid`."""
    if isinstance(value, bool) or not isinstance(value, Real) or float(value) not in valid:
        raise InputError(f"{name} must be a number {valid}, got {value!r}")
    return float(value)


def equals(setting: Learned | Given, number: float) -> bool:
    """Whether a setting is fixed at `number`."""
    return isinstance(setting.value, float) and setting.value == number


def first_value(setting: Scalar) -> Tensor | float:
    """Its value, or if it is learned, that before any training."""
    return setting.initial if isinstance(setting, Learned) else setting
