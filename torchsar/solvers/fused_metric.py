"""The steps of `speckle.metric_step` in 14 launches each, where they take 39. They record no derivatives."""

import torch
from torch import Tensor

from torchsar.kernels.metric import DUAL_STEP, PRIMAL_STEP
from torchsar.operators.differences import FlatDifferences


def fused_steps(
    level: Tensor, dual: Tensor, observed: Tensor, offset: Tensor, l1: Tensor | float, l2: Tensor | float, steps: int
) -> tuple[Tensor, Tensor]:
    """Over the power, the slope and the curvature are made of terms that are affine in `exp(−level)`.

    So the variable is −level, and one launch finds all those terms.
    """
    flat, ones, zeros = FlatDifferences(level.shape[-2:]), torch.ones_like(level), torch.zeros_like(level)
    constants = torch.stack([ones, zeros, -ones, ones / PRIMAL_STEP]).flatten(-2)
    rates = torch.stack(torch.broadcast_tensors(offset, observed, zeros, offset / PRIMAL_STEP)).flatten(-2)
    l1, l2 = (flat.padded((each * ones.unsqueeze(-3)).flatten(-2))[..., : -flat.columns] for each in (l1, l2))
    radius, clipped, kept = l1.clamp(min=1e-6), l1 * DUAL_STEP / (DUAL_STEP + l2), l2 / (DUAL_STEP + l2)
    dual, dual_step = flat.on_edges(*dual.unbind(-3)), DUAL_STEP * flat.on_edges(ones, ones)

    padded = flat.padded(-level.flatten(-2))
    darkness, slopes = flat.inside(padded), flat.differences(padded)
    for _ in range(steps):
        before, slopes = slopes, flat.differences(padded)
        dual = torch.addcmul(dual, torch.lerp(before, slopes, 2), dual_step, value=-1)
        dual = dual * torch.addcdiv(kept, clipped, torch.hypot(*dual.split(1, -2)).clamp(min=radius))
        terms = torch.addcmul(constants, rates, darkness.exp())
        mean, seen = terms[:2]  # `power + offset` and `observed`, over the power
        surplus, stiffness = torch.addcdiv(terms[2:], seen, mean)
        darkness.addcdiv_(torch.addcmul(surplus, flat.adjoint(dual), mean, value=-1), stiffness, value=-1)
    return -darkness.unflatten(-1, flat.shape), flat.on_pixels(dual)
