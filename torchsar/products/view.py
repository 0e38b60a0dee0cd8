"""What is drawn and written of a result."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

from torch import Tensor

from torchsar.data import Header
from torchsar.data.header import channel_names
from torchsar.geometry import Grid
from torchsar.geometry.grid import face_of
from torchsar.plotting.scale import DbRange, Scale

_STRIP_PIXELS = 2**20


@dataclass(frozen=True, eq=False, kw_only=True)
class ResultView:
    """`rows_of(name, rows, columns)` reads a strip or a window of `image`, `power`, `matched` or an extra map."""

    image: Tensor
    power: Tensor
    extras: Mapping[str, Tensor]
    rows_of: Callable[..., Tensor]
    grid: Grid
    source_grid: Grid | None
    """That of the formed image that was read."""
    header: Header
    title: str
    is_mean_power: bool
    is_composite: bool
    """Whether `power` is the maximum over sub-apertures, which `image` and the extras still have an axis for."""
    has_gaps: bool
    intensity_factor: float
    covariance: str | None = None
    """The name of the extra that is a covariance map."""

    @property
    def matched_power(self) -> Tensor:
        return self.rows_of("matched", slice(None))

    @property
    def channel_names(self) -> list[str]:
        """One for each power map; none if there is only one."""
        return channel_names(self.header, len(self.power)) if self.power.ndim > len(self.grid.shape) else []

    @property
    def channel_labels(self) -> list[str]:
        """What to add to a title for each channel."""
        return [f", {name}" for name in self.channel_names] or [""]

    def strips(self, height: int | None = None) -> Iterator[slice]:
        """Runs of rows, from the first, that fit in memory however large the result is."""
        rows, columns = self.grid.shape[-2:]
        height = height or 16 * max(1, _STRIP_PIXELS // (16 * columns))
        return (slice(top, min(top + height, rows)) for top in range(0, rows, height))

    def from_above(self) -> "ResultView":
        """An image as it is; of a volume, the power of each column's brightest voxel."""
        if not self.grid.is_volume:
            return self
        maps = {"power": self.power.amax(-3), "matched": self.matched_power.amax(-3)}
        image, grid = maps["power"].sqrt(), face_of(self.grid)
        return replace(
            self, image=image, power=maps["power"], rows_of=lambda name, rows: maps[name][..., rows, :], grid=grid
        )

    def grey_scale(self, db_range: DbRange = None) -> Scale:
        """One scale for all of the pictures and channels: the one that suits the matched filter."""
        if self.grid.is_volume:
            return self.from_above().grey_scale(db_range)
        parts = (self.rows_of("matched", rows) for rows in self.strips())
        return Scale.of_strips(parts, math.prod(self.power.shape)).spanning(db_range)
