"""Ridge regression by conjugate gradients, for vectors so long that each pass over them counts."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsar.kernels.choice import array, compiled, empty
from torchsar.kernels.threads import in_parts, threads_for
from torchsar.linalg import Hermitian, conjugate_gradient
from torchsar.linalg.batch import inner, largest, reciprocal
from torchsar.linalg.hermitian import Map


class Fit(NamedTuple):
    """The data term `½ (Φx)ᵀ M Φx − targetᵀ Φx`, for a real vector `x` in blocks (..., length)."""

    synthesize: Callable[..., Tensor]
    analyze: Callable[[Tensor], Sequence[Tensor]]
    matrix: Map
    diagonal: Tensor
    """Of `ΦᵀMΦ`, shaped (..., 1)."""
    target: Tensor
    slope: Tensor
    """`target − M Φ start`."""


def ridge_step(
    fit: Fit, ridges: Sequence[Tensor], starts: Sequence[Tensor], step_size: Tensor | float, iterations: int
) -> Sequence[Tensor]:
    """`step_size` of the way from `starts` to where so many steps take the fit plus `½ Σ ridges · x²`."""
    residuals, lengths = fit.analyze(fit.slope), [each.shape[-1] for each in starts]
    if not (loops := compiled("ridge", sum(lengths) // 4, *residuals, *ridges, *starts, fit.diagonal, step_size)):
        ridge, start, residual, target = map(_joined, (ridges, starts, residuals, fit.analyze(fit.target)))
        data = Hermitian(
            lambda x: _joined(fit.analyze(fit.matrix(fit.synthesize(*x.split(lengths, -1))))), fit.diagonal
        )
        matrix = data + Hermitian.of_diagonal(ridge)
        options: dict[str, Any] = {"preconditioner": matrix.jacobi(), "iterations": iterations, "ndim": 1}
        solved = conjugate_gradient(matrix, target, start=start, residual=residual - ridge * start, **options)
        return (start + step_size * (solved - start)).split(lengths, -1)

    batch = starts[0].shape[:-1]
    solutions = [empty(*each.shape).copy_(each) for each in starts]
    directions = [empty(*each.shape).zero_() for each in starts]
    ridges = [ridge.expand(start.shape) for ridge, start in zip(ridges, starts, strict=True)]
    sizes = largest(fit.target, len(batch))

    def numbers(values: Tensor) -> np.ndarray:
        return array(values.expand(*batch, 1)).ravel().astype(np.float64)

    def run(loop: Callable[..., float], vectors: list[Sequence[Tensor]], *scalars: np.ndarray) -> np.ndarray:
        totals = []
        for length, *block in zip(lengths, ridges, residuals, *vectors, strict=True):
            ridge, *rows = (array(each).reshape(-1, length) for each in block)
            items = zip(ridge, numbers(fit.diagonal), *rows, *scalars, strict=True)
            totals.append([sum(in_parts(loop, threads_for(length), *item)) for item in items])
        return np.sum(totals, 0)

    # At unit scale, so that squares neither underflow nor overflow.
    alignment = run(loops.begin, [starts], numbers(reciprocal(sizes)[..., None]))
    previous, floor = 0 * alignment, np.finfo(np.float32).eps ** 2
    for left in reversed(range(iterations)):
        curvature = run(loops.turn, [directions], _ratio(alignment, previous, alignment > floor))
        image = fit.synthesize(*directions)
        response = fit.matrix(image)
        step = _ratio(alignment, curvature + numbers(inner(image, response, len(batch))[..., None]), alignment > floor)
        stride = step * numbers(sizes[..., None] * step_size)
        # After the last step nothing reads the residual, so any product will do.
        products = fit.analyze(response) if left else directions
        previous, alignment = alignment, run(loops.advance, [directions, products, solutions], step, stride)
    return solutions


def _joined(blocks: Sequence[Tensor]) -> Tensor:
    return blocks[0] if len(blocks) == 1 else torch.cat(list(blocks), -1)


def _ratio(numerator: np.ndarray, denominator: np.ndarray, valid: np.ndarray) -> np.ndarray:
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=valid & (denominator > 0))
