"""One primal-dual step of DEDR's metric, a row at a time. `dual` holds the differences across, then down."""

import math

import numpy as np

from torchsar.kernels.compiled.jit import kernel, share


@kernel
def dual_step(part: int, parts: int, dual: np.ndarray, ahead: np.ndarray, l1: float, l2: float, step: float) -> None:
    rows, columns = ahead.shape
    size, scaled, rounded = np.float32(step), np.float32(l1 * step / (step + l2)), np.float32(l2 / (step + l2))
    for row in share(rows, part, parts):
        here, below, down, across = ahead[row], ahead[min(row + 1, rows - 1)], dual[1, row], dual[0, row]
        right = here[1:]
        for at in range(columns - 1):
            across[at] += size * (right[at] - here[at])
        for at in range(columns):
            x, y = across[at], down[at] + size * (below[at] - here[at])
            kept = scaled / math.sqrt(x * x + y * y + np.float32(1e-12)) + rounded
            kept = np.float32(1) if kept > 1 else kept
            across[at], down[at] = x * kept, y * kept


@kernel
def primal_step(
    part: int,
    parts: int,
    dual: np.ndarray,
    ahead: np.ndarray,
    level: np.ndarray,
    power: np.ndarray,
    observed: np.ndarray,
    offset: np.ndarray,
    step: float,
) -> None:
    """`power` is the exponential of `level`, which torch computes faster."""
    (rows, columns), size, one = level.shape, np.float32(step), np.float32(1)
    for row in share(rows, part, parts):
        pull, above, down, across = ahead[row], dual[1, max(row - 1, 0)], dual[1, row], dual[0, row]
        has_above, has_below, right = np.float32(row > 0), np.float32(row < rows - 1), pull[1:]
        for at in range(columns):
            pull[at] = has_above * above[at] - has_below * down[at]
        for at in range(columns - 1):
            pull[at] -= across[at]
        for at in range(columns - 1):
            right[at] += across[at]
        levels, powers, seen, offsets = level[row], power[row], observed[row], offset[row]
        for at in range(columns):
            part_of_mean, excess = powers[at] / (powers[at] + offsets[at]), seen[at] / (powers[at] + offsets[at])
            move = -size * (part_of_mean * (one - excess) + pull[at]) / (one + size * part_of_mean * excess)
            levels[at], pull[at] = levels[at] + move, levels[at] + move + move
