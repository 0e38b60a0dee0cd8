"""Whether a derivative by a tensor is being taken, in any of torch's ways. No other file uses their internals."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad


def is_tracked(tensor: Tensor) -> bool:
    """By autograd, by forward mode, or by a transform of `torch.func`. A shortcut must not treat it as a constant."""
    if (tensor.requires_grad and torch.is_grad_enabled()) or _functorch.is_batchedtensor(tensor):
        return True
    if forward_ad.unpack_dual(tensor).tangent is not None:
        return True
    return is_wrapped(tensor) and is_tracked(_functorch.get_unwrapped(tensor))


def is_wrapped(tensor: Tensor) -> bool:
    """Whether it was made within a transform of `torch.func`, and so has no memory of its own."""
    return _functorch.is_functorch_wrapped_tensor(tensor)


def unwrapped(tensor: Tensor) -> Tensor:
    """The plain tensor behind one that is not tracked."""
    return unwrapped(_functorch.get_unwrapped(tensor)) if is_wrapped(tensor) else tensor


def within_transform() -> bool:
    """Whether `torch.func.grad` or one of its kind is running."""
    return torch._C._are_functorch_transforms_active()


@contextmanager
def outside_transforms() -> Iterator[None]:
    """In here, work on plain tensors gives plain tensors, which NumPy can read and a cache can keep."""
    layers = []
    try:
        while _functorch.peek_interpreter_stack() is not None:
            layers.append(_functorch.pop_dynamic_layer_stack())
        yield
    finally:
        for layer in reversed(layers):
            _functorch.push_dynamic_layer_stack(layer)
