"""Bands of stored values, whichever library reads them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from torchsar.geometry.georeference import Georeference


@dataclass(frozen=True, kw_only=True)
class Raster:
    """`stored(rows, columns)` reads a window of all bands. An empty tuple stands for the default of each band."""

    shape: tuple[int, int, int]
    """Bands, rows and columns."""
    dtype: str
    """As rasterio names it."""
    stored: Callable[[slice, slice], np.ndarray]
    present: Callable[[slice, slice], np.ndarray] | None = None
    """Reads a mask that all bands share."""
    names: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    nodata: float | None = None
    scales: tuple[float, ...] = ()
    offsets: tuple[float, ...] = ()
    georeference: Georeference | None = None
    spacing: tuple[float, float] | None = None
    """Metres in slant range and azimuth, if a header states them."""
    tags: Mapping[str, str] = field(default_factory=dict)
    pages: int = 1
    doubts: tuple[str, ...] = ()

    @property
    def is_complex(self) -> bool:
        return self.dtype.startswith("complex")

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        """(bands, rows, columns), with NaN where a mask hides them."""
        values = self.stored(rows, columns)
        if self.present is None or (present := self.present(rows, columns)).all():
            return values
        return np.where(present, values, np.float32(np.nan))
