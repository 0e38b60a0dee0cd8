"""Ridge regression by conjugate gradients, for vectors so long that each pass over them counts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchsar.kernels.choice import array, compiled, empty
from torchsar.kernels.threads import in_parts, threads_for
from torchsar.linalg import Hermitian, conjugate_gradient
from torchsar.linalg.batch import inner, largest, reciprocal
from torchsar.linalg.hermitian import Map


class Fit(NamedTuple):
    """The data term `½ (Φx)ᵀ M Φx − targetᵀ Φx`, for real vectors `x` (..., length) and real images."""

    synthesize: Map
    analyze: Map
    matrix: Map
    diagonal: Tensor
    """Of `ΦᵀMΦ`, shaped (..., 1)."""
    target: Tensor
    slope: Tensor
    """`target − M Φ start`."""


def ridge_step(fit: Fit, ridge: Tensor, start: Tensor, step_size: Tensor | float, iterations: int) -> Tensor:
    """`step_size` of the way from `start` to where so many steps take the fit plus `½ Σ ridge · x²`."""
    residual = fit.analyze(fit.slope)
    if not (loops := compiled("ridge", start.shape[-1] // 4, residual, ridge, start, fit.diagonal, step_size)):
        data = Hermitian(lambda x: fit.analyze(fit.matrix(fit.synthesize(x))), fit.diagonal)
        matrix = data + Hermitian.of_diagonal(ridge)
        options: dict[str, Any] = {"preconditioner": matrix.jacobi(), "iterations": iterations, "ndim": 1}
        solved = conjugate_gradient(
            matrix, fit.analyze(fit.target), start=start, residual=residual - ridge * start, **options
        )
        return start + step_size * (solved - start)

    batch, length, parts = start.ndim - 1, start.shape[-1], threads_for(start.shape[-1])
    solution, direction = empty(*start.shape).copy_(start), empty(*start.shape).zero_()
    ridge, sizes = ridge.expand(start.shape), largest(fit.target, batch)

    def numbers(values: Tensor) -> np.ndarray:
        return array(values.expand(*start.shape[:-1], 1)).ravel().astype(np.float64)

    def run(loop: Callable[..., float], vectors: list[Tensor], *scalars: np.ndarray) -> np.ndarray:
        ridges, *rows = (array(each).reshape(-1, length) for each in (ridge, residual, *vectors))
        items = zip(ridges, numbers(fit.diagonal), *rows, *scalars, strict=True)
        return np.array([sum(in_parts(loop, parts, *item)) for item in items])

    # At unit scale, so that squares neither underflow nor overflow.
    alignment = run(loops.begin, [start], numbers(reciprocal(sizes)[..., None]))
    previous, floor = 0 * alignment, np.finfo(np.float32).eps ** 2
    for _ in range(iterations):
        curvature = run(loops.turn, [direction], _ratio(alignment, previous, alignment > floor))
        image = fit.synthesize(direction)
        response = fit.matrix(image)
        step = _ratio(alignment, curvature + numbers(inner(image, response, batch)[..., None]), alignment > floor)
        stride = step * numbers(sizes[..., None] * step_size)
        previous = alignment
        alignment = run(loops.advance, [direction, fit.analyze(response), solution], step, stride)
    return solution


def _ratio(numerator: np.ndarray, denominator: np.ndarray, valid: np.ndarray) -> np.ndarray:
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=valid & (denominator > 0))
