"""What an accelerator needs beyond the CPU: few waits for it, and everything of a solve on it."""

from torch import Tensor, nn

from torchsar.core.errors import InputError

STEPS_PER_CHECK = 4
"""A loop on an accelerator asks this seldom whether it may stop. Finished items are frozen, so no result changes."""


def steps_per_check(like: Tensor, on_accelerator: int = STEPS_PER_CHECK) -> int:
    """On the CPU a look at a value costs nothing."""
    return 1 if like.is_cpu else on_accelerator


def require_same_device(network: object, like: Tensor, *, is_solver: bool = False) -> None:
    """Raise if none of a module's weights are where the data are. Single numbers may stay on the CPU.

    So may the weights of a solver, which reads its settings one at a time, and whose networks are checked when called.
    """
    weights = network.parameters() if isinstance(network, nn.Module) else ()
    devices = {each.device for each in weights if not (each.is_cpu and (is_solver or _is_number(each)))}
    if devices and like.device not in devices:
        owner = "the model" if is_solver else type(network).__name__
        raise InputError(
            f"the weights of {owner} are on {devices.pop()} but the data are on {like.device}; "
            f'move the model with .to("{like.device}"), or set device to where it is'
        )


def _is_number(weight: Tensor) -> bool:
    return not nn.parameter.is_lazy(weight) and weight.ndim == 0
