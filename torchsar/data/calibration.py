"""What turns a channel's intensity into backscatter."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from torchsar.geometry.table import Table

Backscatter = Literal["sigma0", "gamma0", "beta0"]


class NoiseBlock(NamedTuple):
    """A factor on the noise of the rows and columns from the first to the last, by row."""

    rows: tuple[int, int]
    columns: tuple[int, int]
    factors: Table


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """A backscatter is the intensity over the square of its divisor. Tables are by the file's rows and columns."""

    divisors: Mapping[Backscatter, Table]
    """It is empty if the product's own could not be read."""
    noise: Table | None = None
    """The intensity of the thermal noise."""
    noise_blocks: tuple[NoiseBlock, ...] = ()
    doubt: str = ""

    @classmethod
    def of_constant(cls, kind: Backscatter, gain: object) -> "tuple[Calibration, ...]":
        """For a header: from the factor on the intensity, if that is a positive number."""
        if not (isinstance(gain, int | float) and 0 < gain < np.inf):
            return ()
        return (cls({kind: Table.constant(gain**-0.5)}),)

    def noise_on_grid(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray | float:
        if self.noise is None:
            return 0.0
        noise = self.noise.on_grid(rows, columns)
        for block in self.noise_blocks:
            down, across = (
                (at > ends[0] - 0.5) & (at <= ends[1] + 0.5)
                for at, ends in zip((rows, columns), block[:2], strict=True)
            )
            if down.any() and across.any():
                noise[np.ix_(down, across)] *= block.factors.on_grid(rows[down], [0])
        return noise
