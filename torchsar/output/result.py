"""What the writers need of a result."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, Protocol

from torch import Tensor

from torchsar.geometry import Grid
from torchsar.methods.base import Method
from torchsar.output.scale import DbRange, Scale

_STRIP_PIXELS = 2**20


class Result(Protocol):
    """The part of `Reconstruction` that is drawn and tabulated."""

    @property
    def image(self) -> Tensor: ...
    @property
    def power(self) -> Tensor: ...
    @property
    def matched_power(self) -> Tensor: ...
    @property
    def extras(self) -> dict[str, Tensor]: ...
    @property
    def grid(self) -> Grid: ...
    @property
    def method(self) -> Method: ...
    @property
    def metadata(self) -> Mapping[str, Any]: ...
    @property
    def intensity_factor(self) -> float: ...
    def rows_of(self, name: str, rows: slice) -> Tensor: ...


def strips(result: Result, height: int | None = None) -> Iterator[slice]:
    """Runs of rows, from the first, that fit in memory however large the result is."""
    rows, columns = result.grid.shape
    height = height or 16 * max(1, _STRIP_PIXELS // (16 * columns))
    return (slice(top, min(top + height, rows)) for top in range(0, rows, height))


def grey_scale(result: Result, db_range: DbRange = None) -> Scale:
    """One scale for all of a result's pictures and channels: the one that suits its matched filter."""
    channels = math.prod(result.power.shape[:-2])
    parts = (result.rows_of("matched", rows) for rows in strips(result))
    return Scale.of_strips(parts, channels * math.prod(result.grid.shape)).spanning(db_range)


def channel_names(result: Result) -> list[str]:
    """One for each power map; none if there is only one."""
    count = math.prod(result.power.shape[:-2]) if result.power.ndim > 2 else 0
    return list(result.metadata.get("channels") or [f"channel {index}" for index in range(count)])[:count]
