"""Two classical estimates of power that DEDR is compared with."""

import math

import torch
from torch import Tensor

from torchsar.core import filters
from torchsar.core.errors import InputError
from torchsar.operators import LinearOperator
from torchsar.operators.differences import differences, differences_adjoint
from torchsar.solvers import speckle

_MVDR_ENTRIES = 2**22
_DIFFUSION_STEP = 0.2  # stable up to 1/4
_EDGE = 1.5  # nepers per resolution cell; speckle's own slopes are about this steep


def mvdr(operator: LinearOperator, looks: Tensor) -> Tensor:
    """`b[k] = 1 / (s_kᴴ Y⁻¹ s_k)`, equation (5), with `Y` the dense sample covariance of the looks."""
    pixels, samples = math.prod(operator.input_shape), math.prod(operator.output_shape)
    if max(pixels, samples) * samples > _MVDR_ENTRIES:
        raise InputError(f"MVDR inverts a dense covariance, and {samples} samples on {pixels} pixels are too many")
    if looks.numel() < samples**2:
        raise InputError(f"MVDR needs as many looks as samples, {samples}, but there are {looks.numel() // samples}")
    units = torch.eye(pixels, dtype=torch.complex128, device=looks.device).unflatten(1, operator.input_shape)
    steering, data = operator(units).flatten(1), looks.flatten(1).to(torch.complex128)
    inverse = torch.linalg.pinv(data.T @ data.conj() / len(data), rtol=1e-10, hermitian=True)
    return (1 / ((steering.conj() @ inverse) * steering).sum(1).real).reshape(operator.input_shape).to(looks.real)


def diffuse(power: Tensor, cell: tuple[float, float], reach: float = 1.0) -> Tensor:
    """Perona–Malik diffusion of a speckled power map over `reach` times the resolution `cell` (rows, columns).

    Conduction falls where the log of the smoothed map is steep, so edges stay while the mean is kept.
    """
    block = speckle.blocks_for(cell)
    blocks, sizes = filters.coarsen(power, block), [c / b for c, b in zip(cell, block, strict=True)]
    stretch = power.new_tensor(sizes[::-1])[:, None, None]
    for _ in range(math.ceil((reach * max(sizes)) ** 2 / _DIFFUSION_STEP)):
        guide = filters.blur(blocks, (sizes[0] / 3, sizes[1] / 3)).clamp(min=torch.finfo(power.dtype).tiny).log()
        conduction = (stretch / max(sizes)) ** 2 / (1 + (differences(guide) * stretch / _EDGE) ** 2)
        blocks = blocks - _DIFFUSION_STEP * differences_adjoint(conduction * differences(blocks))
    return filters.refine(blocks, block, power.shape)
