"""The main job on Gotcha at 512×512: the normal operator, an ℓ1 solve, and the command's memory."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import pylops
import torch
import torchkbnufft
from scipy.sparse.linalg import LinearOperator, eigsh
from threadpoolctl import ThreadpoolController

import torchsar as ts

from .harness import GOTCHA_GRID, GOTCHA_KEYS, Row, command_memory, data_folder, gotcha, median_seconds, versus
from .peers import planned_finufft, radians_per_pixel

_OVERSAMPLINGS = (1.5, 2.0)  # FINUFFT cannot reach 1e-4 in complex64 with less


def run() -> Iterator[Row]:
    data = gotcha()
    yield from _normal(data)
    for weight in (0.02, 0.005):
        yield lasso(data, GOTCHA_GRID, weight, "ℓ1")
    yield command_memory("`point` on Gotcha", "reconstruct", data_folder() / "gotcha", *GOTCHA_KEYS)


def _normal(data: ts.PhaseHistory) -> Iterator[Row]:
    operator = ts.operators.Spotlight(data.geometry, GOTCHA_GRID)
    image = torch.randn(GOTCHA_GRID.shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    exact = operator.adjoint(operator(image.to(torch.complex128)))

    plans = [planned_finufft(data.geometry, GOTCHA_GRID, oversampling) for oversampling in _OVERSAMPLINGS]
    omega = torch.from_numpy(-radians_per_pixel(data.geometry, GOTCHA_GRID))
    kernel = torchkbnufft.calc_toeplitz_kernel(omega, GOTCHA_GRID.shape, table_oversamp=2**14).to(torch.complex64)
    toeplitz = torchkbnufft.ToepNufft()
    contenders: list[Callable[[], object]] = [
        lambda: operator.normal(image),
        lambda: toeplitz(image[None, None], kernel)[0, 0],
        *(partial(lambda plan: plan.execute_adjoint(plan.execute(image.numpy())), plan) for plan in plans),
    ]
    errors = [_error(torch.as_tensor(contender()), exact) for contender in contenders]
    times = median_seconds(contenders, rounds=9, calls=8)
    what = f"`Spotlight.normal` (error {errors[0]:.0e})"
    for name, peer in (("planned FINUFFT", 2 + int(np.argmin(times[2:]))), ("torchkbnufft Toeplitz", 1)):
        yield versus(what, times[0], f"{name} (error {errors[peer]:.0e})", times[peer])


def _error(result: torch.Tensor, exact: torch.Tensor) -> float:
    """The relative error, apart from a constant factor: libraries scale differently."""
    return float((result / result.norm() - exact / exact.norm()).norm())


def lasso(
    data: ts.PhaseHistory,
    grid: ts.Grid,
    weight: float,
    name: str,
    *,
    gap: float = 1e-5,
    most_steps: int = 60,
    rounds: int = 5,
) -> Row:
    """The peer is handed its exact step size for free, and stops at the first iteration that is good enough.

    It has no margin, so neither has torchsar here.
    """
    operator = ts.operators.Spotlight(data.geometry, grid)
    samples, precision = data.samples.to(torch.complex128), torch.complex128 if gap < 1e-4 else torch.complex64
    penalty = weight * float(operator.adjoint(samples.to(precision)).abs().max())

    def objective(image: torch.Tensor | np.ndarray) -> float:
        image = torch.as_tensor(image).reshape(grid.shape).to(precision)
        return float((operator(image) - samples).abs().square().sum() / 2 + penalty * image.abs().double().sum())

    ours = partial(ts.reconstruct, data, method="point", p=1, weight=weight, grid=grid, margin=False)
    optimum = objective(ours(dtype=precision, tolerance=1e-6, iterations=200).image)
    step = 1 / _largest_eigenvalue(operator)
    pools = ThreadpoolController()

    def peer(oversampling: float, iterations: int, callback: Callable[[np.ndarray], None] | None = None) -> None:
        plan = planned_finufft(data.geometry, grid, oversampling)
        model = pylops.FunctionOperator(
            lambda x: plan.execute(x.reshape(grid.shape)),
            lambda y: plan.execute_adjoint(y).ravel(),
            samples.numel(),
            int(np.prod(grid.shape)),
            dtype="complex64",
        )
        measured = data.samples.numpy().astype(np.complex64).ravel()
        with pools.limit(limits=1, user_api="blas"):  # idle BLAS threads would take FINUFFT's cores
            pylops.optimization.sparsity.fista(
                model, measured, niter=iterations, eps=2 * penalty, alpha=step, tol=0, callback=callback
            )

    def watch(image: np.ndarray) -> None:
        gaps.append(objective(image) / optimum - 1)
        if gaps[-1] <= gap:
            raise StopIteration

    gaps: list[float] = []
    with suppress(StopIteration):
        peer(_OVERSAMPLINGS[0], most_steps, watch)
    needed = 1 + next(index for index, each in enumerate(gaps) if each <= gap)
    result = ours()
    left = objective(result.image) / optimum - 1
    if left > gap:
        raise RuntimeError(f"torchsar stopped {left:.1e} above the optimum")
    times = median_seconds([ours, *(partial(peer, oversampling, needed) for oversampling in _OVERSAMPLINGS)], rounds)
    what = f"{name} at weight {weight}, set-up included ({int(result.iterations)} steps, gap {left:.0e})"
    return versus(what, times[0], f"PyLops FISTA on FINUFFT ({needed} steps)", min(times[1:]))


def _largest_eigenvalue(operator: ts.operators.Spotlight) -> float:
    def product(vector: np.ndarray) -> np.ndarray:
        return operator.normal(torch.from_numpy(vector).reshape(operator.input_shape)).numpy().ravel()

    size = int(np.prod(operator.input_shape))
    return float(eigsh(LinearOperator((size, size), product, dtype=np.complex64), k=1, tol=1e-2)[0][0])
