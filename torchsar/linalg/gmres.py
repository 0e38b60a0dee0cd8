"""Restarted GMRES, for the systems of implicit gradients, which are not symmetric."""

import torch
from torch import Tensor

from torchsar.core.autocast import in_full_precision
from torchsar.core.tensors import cast_like
from torchsar.linalg.batch import ratio
from torchsar.linalg.hermitian import Map

_BASIS_ENTRIES = 2**22
_FEWEST_VECTORS, _MOST_VECTORS = 20, 200
_CYCLES = 15
_CHECK_EVERY = 5


@in_full_precision
def gmres(matrix: Map, target: Tensor) -> tuple[Tensor, float]:
    """Solve `matrix(x) = target` for real rows (..., unknowns), each on its own. Also the worst relative residual."""
    tolerance = 1e-9 if target.dtype == torch.float64 else 1e-4
    size = target.abs().amax(-1, keepdim=True)
    target = ratio(target, size)
    norm, solution, residual = target.norm(dim=-1, keepdim=True), torch.zeros_like(target), target
    vectors = min(max(_BASIS_ENTRIES // target.shape[-1], _FEWEST_VECTORS), _MOST_VECTORS, target.shape[-1])
    error = ratio(norm, norm)
    for _ in range(_CYCLES):
        if not error.max() > tolerance:
            break
        solution = solution + _cycle(matrix, residual * (error > tolerance), vectors, tolerance * norm)
        residual = target - matrix(solution)
        before, error = error, ratio(residual.norm(dim=-1, keepdim=True), norm)
        if (error > 0.98 * before)[error > tolerance].all():
            break
    return solution * size, float(error.max())


def _cycle(matrix: Map, residual: Tensor, vectors: int, goal: Tensor) -> Tensor:
    """The best correction within a Krylov space of up to this many vectors."""
    length = residual.norm(dim=-1, keepdim=True)
    basis = residual.new_empty(*residual.shape[:-1], vectors + 1, residual.shape[-1])
    hessenberg = residual.new_zeros(*residual.shape[:-1], vectors + 1, vectors)
    basis[..., 0, :] = ratio(residual, length)
    for count in range(1, vectors + 1):
        known, vector = basis[..., :count, :], matrix(basis[..., count - 1, :])[..., None, :]
        for _ in range(2):  # once is not enough to stay orthogonal
            overlaps = vector @ known.mT
            vector = vector - overlaps @ known
            hessenberg[..., :count, count - 1] += overlaps[..., 0, :]
        rest = vector.norm(dim=-1)
        hessenberg[..., count, count - 1 : count] = rest
        basis[..., count, :] = ratio(vector[..., 0, :], rest, rest > 10 * torch.finfo(rest.dtype).eps)
        if count % _CHECK_EVERY == 0 or count == vectors:
            system = hessenberg[..., : count + 1, :count].cpu().double()  # small, and the check waits anyway
            weights = torch.linalg.pinv(system.nan_to_num(), rtol=1e-12)[..., :1]
            missed = system @ weights
            missed[..., 0, :] -= 1
            if (missed.norm(dim=-2) * length.cpu() <= goal.cpu()).all():
                break
    return length * (cast_like(weights.mT, basis) @ basis[..., :count, :])[..., 0, :]
