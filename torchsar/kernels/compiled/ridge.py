"""The vector updates of conjugate gradients on `M + diag(ridge)`, preconditioned by `1 / (diagonal + ridge)`."""

import numpy as np

from torchsar.kernels.compiled.jit import kernel, share

_BLOCK = 4096  # entries that are summed in float32


@kernel
def begin(
    part: int, parts: int, ridge: np.ndarray, diagonal: float, residual: np.ndarray, start: np.ndarray, unit: float
) -> float:
    """Takes the ridge's share from the residual, and scales it by `unit`. Returns its preconditioned square."""
    total, middle, factor = 0.0, np.float32(diagonal), np.float32(unit)
    for block in share(-(-len(ridge) // _BLOCK), part, parts):
        run, subtotal = slice(block * _BLOCK, (block + 1) * _BLOCK), np.float32(0)
        weights, residuals, starts = ridge[run], residual[run], start[run]
        for at in range(len(weights)):
            residuals[at] = value = factor * (residuals[at] - weights[at] * starts[at])
            subtotal += value * value / (middle + weights[at])
        total += float(subtotal)
    return total


@kernel
def turn(
    part: int, parts: int, ridge: np.ndarray, diagonal: float, residual: np.ndarray, direction: np.ndarray, kept: float
) -> float:
    """Makes the next direction, and returns the ridge's curvature along it."""
    total, middle, old = 0.0, np.float32(diagonal), np.float32(kept)
    for block in share(-(-len(ridge) // _BLOCK), part, parts):
        run, subtotal = slice(block * _BLOCK, (block + 1) * _BLOCK), np.float32(0)
        weights, residuals, directions = ridge[run], residual[run], direction[run]
        for at in range(len(weights)):
            directions[at] = value = residuals[at] / (middle + weights[at]) + old * directions[at]
            subtotal += weights[at] * value * value
        total += float(subtotal)
    return total


@kernel
def advance(
    part: int,
    parts: int,
    ridge: np.ndarray,
    diagonal: float,
    residual: np.ndarray,
    direction: np.ndarray,
    product: np.ndarray,
    solution: np.ndarray,
    step: float,
    stride: float,
) -> float:
    """Moves the residual by `step` and the solution by `stride`, and returns what `begin` does."""
    total, middle, length, distance = 0.0, np.float32(diagonal), np.float32(step), np.float32(stride)
    for block in share(-(-len(ridge) // _BLOCK), part, parts):
        run, subtotal = slice(block * _BLOCK, (block + 1) * _BLOCK), np.float32(0)
        weights, residuals, directions, products, solutions = (
            ridge[run],
            residual[run],
            direction[run],
            product[run],
            solution[run],
        )
        for at in range(len(weights)):
            solutions[at] += distance * directions[at]
            residuals[at] = value = residuals[at] - length * (products[at] + weights[at] * directions[at])
            subtotal += value * value / (middle + weights[at])
        total += float(subtotal)
    return total
