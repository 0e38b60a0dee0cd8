"""The settings that `tune` searches, and the moves between their values."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from torchsar.core.errors import InputError
from torchsar.methods.base import Method, is_rule, scales_of
from torchsar.methods.declarations import Choice, Tunable

Point = dict[str, Any]
"""A value for each setting."""


@dataclass(frozen=True)
class Space:
    """The `scales` move in proportion, and the `choices` take one of a few values."""

    scales: Mapping[str, Tunable]
    choices: Mapping[str, Choice]

    @classmethod
    def of(cls, method: Method) -> "Space":
        """The settings that `tune` lists, or else all that the method declares and that the user has not given."""
        declared = method.tunes()
        if not declared:
            raise InputError(f"method {method.name!r} declares no settings to tune; leave out method.tune")
        keys = [key for key in declared if is_free(method, key)] if method.tune is True else list(method.tune or ())
        wanted = {key: each for key, each in declared.items() if key in keys}
        for key in scales_of(method):
            if is_rule(getattr(method, key), "discrepancy") or (
                is_rule(getattr(method, key), "auto") and key not in keys
            ):
                raise InputError(f"method.tune does not combine with {key}={getattr(method, key)}; leave out one")
        if not any(isinstance(each, Tunable) or len(each.values) > 1 for each in wanted.values()):
            raise InputError(
                f"method.tune has nothing to choose; leave {next(iter(declared))} at its default, or list it"
            )
        return cls(
            {key: each for key, each in wanted.items() if isinstance(each, Tunable)},
            {key: each for key, each in wanted.items() if isinstance(each, Choice)},
        )

    @property
    def keys(self) -> list[str]:
        return [*self.scales, *self.choices]

    def highest(self) -> Point:
        """Where a search begins: with the most regularization, and the first of each choice."""
        firsts = {key: each.values[0] for key, each in self.choices.items()}
        return {key: each.high for key, each in self.scales.items()} | firsts

    def moved(self, point: Point, keys: Iterable[str], steps: float) -> Point:
        """With these scales raised by so many of their factors."""
        return point | {key: self._within(key, point[key] * self.scales[key].factor ** steps) for key in keys}

    def choosing(self, point: Point, key: str, value: Any) -> Point:
        """With another choice. If that is an exponent, its weights go on cutting at the same size."""
        weights = [name for name, each in self.scales.items() if each.exponent == key]
        kept = {name: self._within(name, point[name] ** ((2 - value) / (2 - point[key]))) for name in weights}
        return point | kept | {key: value}

    def edges(self, point: Point) -> dict[str, str]:
        """The scales that are at an end of their range, and which."""
        ends = {key: {each.low: "lower", each.high: "upper"}.get(point[key]) for key, each in self.scales.items()}
        return {key: end for key, end in ends.items() if end}

    def _within(self, key: str, value: float) -> float:
        """To three digits, so that the printed settings are the very ones that were used."""
        return min(max(float(f"{value:.3g}"), self.scales[key].low), self.scales[key].high)


def is_free(method: Method, key: str) -> bool:
    """Whether the user has left this setting to be chosen."""
    value, default = getattr(method, key), type(method).model_fields[key].default
    return is_rule(value, "auto") or (isinstance(value, float | int | str | None) and value == default)
