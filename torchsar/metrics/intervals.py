"""A mean and how well it is known."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Interval(NamedTuple):
    """`mean ± reach` holds the true mean 95% of the time, by Student's t. One value has a reach of NaN."""

    mean: float
    reach: float

    @classmethod
    def of(cls, values: Sequence[float]) -> "Interval":
        from scipy.special import stdtrit  # slow to import

        if (count := len(values)) < 2:
            return cls(float(values[0]), math.nan)
        return cls(float(np.mean(values)), float(stdtrit(count - 1, 0.975) * np.std(values, ddof=1) / math.sqrt(count)))

    def __str__(self) -> str:
        return f"{self.mean:.2f}" + ("" if math.isnan(self.reach) else f" ± {self.reach:.2f}")
