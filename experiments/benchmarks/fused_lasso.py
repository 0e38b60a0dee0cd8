"""One ADMM iteration at the paper's size against SciPy's sparse matrices, and the memory of all 22 sub-apertures."""

import statistics
import time
from collections.abc import Iterator

import numpy as np
import scipy.fft
import scipy.sparse
import torch
from threadpoolctl import ThreadpoolController

import torchsar as ts
from torchsar.operators.graph_difference import half_window, offsets
from torchsar.solvers.admm import INNER_ITERATIONS

from .harness import Row, median_seconds, peak_gigabytes, versus
from .peers import planned_finufft

_GRID = ts.Grid(128, 0.1)
_SIGMA = 0.4  # wide enough for every edge of the window to count
_STEPS = 16
_ALL_PARTS = """
import torchsar as ts
geometry = ts.simulation.circular_aperture(azimuth=(-10, 100), pulses=22 * 70, frequencies=44)
data = ts.simulation.simulate(ts.simulation.vehicle(geometry), geometry, snr=25)
ts.reconstruct(data, "fused_lasso", graph="{}", iterations=4, grid=ts.Grid(128, 0.1), subapertures=dict(width=5))
"""


def run() -> Iterator[Row]:
    geometry = ts.simulation.circular_aperture(azimuth=(0, 5), pulses=70, frequencies=44)
    samples = ts.simulation.simulate(ts.simulation.vehicle(geometry), geometry, snr=25).samples.to(torch.complex64)
    extended = ts.graphs.Extended(_GRID.spacing, _SIGMA)
    solver = ts.solvers.ADMM(extended, weight=0.01, fusion_weight=1e-4, iterations=_STEPS + 1, tolerance=1e-9)
    operator = ts.operators.Spotlight(geometry, _GRID)
    peer = _SparseIteration(geometry, samples.numpy())
    spans: list[float] = []

    def solve() -> None:
        """From the end of the first step to that of the last, with the driver's own work."""
        ends: list[float] = []
        solver(operator, samples, progress=lambda *_: ends.append(time.perf_counter()))
        spans.append(ends[-1] - ends[0])

    theirs = median_seconds([solve, lambda: [peer() for _ in range(_STEPS)]])[1] / _STEPS
    ours = statistics.median(spans[1:]) / _STEPS
    yield versus("an ADMM step, 128×128, 21×21 window", ours, "SciPy sparse matrices and FINUFFT", theirs)
    for graph in ("extended", "nonlocal"):
        yield Row(f"peak memory, `{graph}`, 22 sub-apertures", f"{peak_gigabytes(_ALL_PARTS.format(graph)):.2f} GB")


class _SparseIteration:
    """The same updates and figures, with each edge once and `ΛᵀΛ` formed beforehand."""

    def __init__(self, geometry: ts.Geometry, samples: np.ndarray) -> None:
        index = np.arange(128 * 128).reshape(128, 128)
        near, far, weights = [], [], []
        for down, across in offsets(half_window(21, _GRID.shape), torch.device("cpu")).T.tolist():
            near.append(index[: 128 - down, max(0, -across) : 128 - max(0, across)].ravel())
            far.append(near[-1] + 128 * down + across)
            weights.append(np.full(len(near[-1]), np.exp(-0.01 * (down**2 + across**2) / (2 * _SIGMA**2)), np.float32))
        self.weights = np.concatenate(weights)
        pixels = scipy.sparse.identity(index.size, np.complex64, "csr")
        self.difference = pixels[np.concatenate(near)] - pixels[np.concatenate(far)]
        self.collect = (self.difference.T @ scipy.sparse.diags(self.weights)).tocsr()
        self.laplacian = self.collect @ self.difference
        self.plan, self.gain = planned_finufft(geometry, _GRID, 2.0), np.float32(samples.size)
        self.target = self.plan.execute_adjoint(samples.ravel()).ravel() / self.gain
        self.image, self.sparse, self.multiplier = (self.target.copy() for _ in range(3))
        self.normal_image, self.laplacian_image, self.fused, self.flow = (0 * self.target for _ in range(4))
        self.edges = np.zeros(len(self.weights), np.complex64)
        self.gains = np.full(_GRID.shape, 0.5, np.float32)
        self.pools = ThreadpoolController()

    def normal(self, image: np.ndarray) -> np.ndarray:
        return self.plan.execute_adjoint(self.plan.execute(image.reshape(_GRID.shape))).ravel() / self.gain

    def __call__(self) -> tuple[float, float]:
        with self.pools.limit(limits=1, user_api="blas"):
            return self._iterate(cu=0.5, cz=0.005)

    def _iterate(self, cu: float, cz: float) -> tuple[float, float]:
        target = self.target + cu * self.sparse - self.multiplier + cz * self.fused - self.flow
        residual = target - self.normal_image - cu * self.image - cz * self.laplacian_image
        direction, previous = 0 * residual, 1.0
        for _ in range(INNER_ITERATIONS):
            smoothed = scipy.fft.ifft2(scipy.fft.fft2(residual.reshape(_GRID.shape)) * self.gains).ravel()
            alignment = float(np.vdot(residual, smoothed).real)
            direction, previous = smoothed + alignment / previous * direction, alignment
            product = self.normal(direction) + cu * direction + cz * (self.laplacian @ direction)
            step = alignment / float(np.vdot(direction, product).real)
            self.image, residual = self.image + step * direction, residual - step * product
        self.normal_image, self.laplacian_image = self.normal(self.image), self.laplacian @ self.image

        self.multiplier, free = _clip(self.multiplier + cu * self.image, 0.01), self.image + self.multiplier / cu
        self.sparse = free - self.multiplier / cu
        differences, old, old_flow = self.difference @ (cz * self.image), self.edges, self.flow
        self.edges = _clip(old + differences, 1e-4)
        self.flow = self.collect @ self.edges
        self.fused = self.laplacian_image + (old_flow - self.flow) / cz
        return float(self.weights @ np.abs(differences)), float(self.weights @ np.abs(self.edges - old) ** 2)


def _clip(values: np.ndarray, bound: float) -> np.ndarray:
    return values * (bound / np.maximum(np.abs(values), bound))
