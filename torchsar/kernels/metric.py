"""The compiled steps of DEDR's metric. Their torch twin is `solvers.speckle.metric_step`."""

import torch
from torch import Tensor

from torchsar.kernels.choice import array, compiled
from torchsar.kernels.threads import in_parts, threads_for

DUAL_STEP, PRIMAL_STEP = 0.5, 0.24  # their product must stay below 1/8


def compiled_steps(
    level: Tensor, dual: Tensor, observed: Tensor, offset: Tensor, l1: Tensor | float, l2: Tensor | float, steps: int
) -> tuple[Tensor, Tensor] | None:
    """None unless they are compiled for these tensors."""
    shape = level.shape[-2:]
    if not (loops := compiled("metric", shape.numel(), level, dual, observed, offset, l1, l2)):
        return None
    ones = torch.ones_like(dual[..., :1, :1, :1])
    if not ((l1 * l2 * ones).shape == ones.shape and level.shape == observed.shape == offset.shape):
        return None
    level, dual = (each.clone(memory_format=torch.contiguous_format) for each in (level, dual))
    items = zip(
        level.view(-1, *shape),
        dual.view(-1, 2, *shape).numpy(),
        *(array(each).reshape(-1, *shape) for each in (observed, offset)),
        *((each * ones).flatten().tolist() for each in (l1, l2)),
        strict=True,
    )
    parts = threads_for(shape.numel(), 2**16)
    for own, slopes, *given, first, second in items:
        ahead, power = own.clone().numpy(), torch.empty_like(own)
        for _ in range(steps):
            in_parts(loops.dual_step, parts, slopes, ahead, first, second, DUAL_STEP)
            torch.exp(own, out=power)
            in_parts(loops.primal_step, parts, slopes, ahead, own.numpy(), power.numpy(), *given, PRIMAL_STEP)
    return level, dual
