"""The spotlight model as a user would assemble it from other libraries."""

import finufft
import numpy as np

import torchsar as ts
from torchsar.geometry.ranges import SPEED_OF_LIGHT


def radians_per_pixel(geometry: ts.Geometry, grid: ts.Grid) -> np.ndarray:
    """The frequency of each sample along each axis of the grid, in [−π, π)."""
    positions = geometry.positions.numpy()
    directions = positions / np.linalg.norm(positions, axis=-1, keepdims=True)
    wavenumbers = 4 * np.pi / SPEED_OF_LIGHT * geometry.frequencies.numpy()
    axes = reversed(range(len(grid.shape)))
    phases = np.stack([np.outer(directions[:, axis], wavenumbers).ravel() * grid.spacing[axis] for axis in axes])
    return (phases + np.pi) % (2 * np.pi) - np.pi


def planned_finufft(geometry: ts.Geometry, grid: ts.Grid, oversampling: float) -> finufft.Plan:
    """A complex64 plan at accuracy 1e-4, whose `execute` and `execute_adjoint` are `A` and `Aᴴ`."""
    plan = finufft.Plan(2, grid.shape, eps=1e-4, isign=1, dtype="complex64", upsampfac=oversampling)
    plan.setpts(*radians_per_pixel(geometry, grid).astype(np.float32))
    return plan
