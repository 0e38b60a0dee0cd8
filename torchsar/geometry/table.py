"""A coarse table over two axes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from torchsar.core.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """`values` (rows, columns) at rising `rows` and `columns`. It is linear between them, and constant beyond."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def __post_init__(self) -> None:
        rise = all(each.ndim == 1 and each.size and (np.diff(each) > 0).all() for each in (self.rows, self.columns))
        if not rise or self.values.shape != (len(self.rows), len(self.columns)):
            raise InputError(f"a table of shape {self.values.shape} does not fit its axes, or they do not rise")

    @classmethod
    def constant(cls, value: float) -> "Table":
        return cls(np.zeros(1), np.zeros(1), np.full((1, 1), float(value)))

    def on_grid(self, rows: ArrayLike, columns: ArrayLike) -> np.ndarray:
        """At each of these rows in each of these columns."""
        (top, bottom, down), (left, right, across) = _between(self.rows, rows), _between(self.columns, columns)
        used = self.values[top.min() : bottom.max() + 1]
        lines = used[:, left] * (1 - across) + used[:, right] * across
        return lines[top - top.min()] * (1 - down[:, None]) + lines[bottom - top.min()] * down[:, None]

    def at(self, rows: ArrayLike, columns: ArrayLike) -> np.ndarray:
        """At pairs of them."""
        (top, bottom, down), (left, right, across) = _between(self.rows, rows), _between(self.columns, columns)
        upper, lower = (
            self.values[row, left] * (1 - across) + self.values[row, right] * across for row in (top, bottom)
        )
        return upper * (1 - down) + lower * down


def _between(axis: np.ndarray, places: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries before and after each place, and its share of the way."""
    index = np.interp(np.nan_to_num(np.asarray(places, float)), axis, np.arange(len(axis)))
    before = index.astype(int)
    return before, np.minimum(before + 1, len(axis) - 1), index - before
