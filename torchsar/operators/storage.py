"""Tensors that survive casts, and tables derived from them."""

from collections.abc import Callable
from itertools import chain
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

T = TypeVar("T")


class TensorStore(nn.Module):
    """A module that computes in the precision and on the device of its input, and so stores neither.

    Casts widen complex tensors as they do real ones, never drop an imaginary part, and never narrow a buffer:
    geometry in float32 would defocus the image.
    """

    def __init__(self) -> None:
        super().__init__()
        self._tables: dict[tuple[str, torch.device, torch.dtype], Any] = {}

    def hold(self, name: str, tensor: Tensor | None) -> None:
        """Keep a tensor: a parameter as a parameter, anything else as a buffer."""
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        else:
            # A copy, or load_state_dict would write into the caller's tensor.
            with torch.inference_mode(False):
                copy = tensor if tensor is None or tensor.requires_grad else tensor.clone().contiguous()
            self.register_buffer(name, copy)

    def table(self, build: Callable[[Tensor], T], like: Tensor) -> T:
        """`build(like)`, kept for each device and precision unless gradients have to flow through it."""
        if any(tensor.requires_grad for tensor in chain(self.parameters(), self.buffers())):
            return build(like)
        key = (build.__name__, like.device, like.dtype)
        if key not in self._tables:
            # A table made in inference mode could not be used for training later.
            with torch.inference_mode(False), torch.no_grad():
                self._tables[key] = build(like)
        return self._tables[key]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        buffers = {id(buffer) for buffer in self.buffers()}

        def convert(tensor: Tensor) -> Tensor:
            real = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
            converted = fn(real).real
            if id(tensor) in buffers and converted.element_size() < real.element_size():
                converted = real.to(converted.device)
            return torch.view_as_complex(converted.contiguous()) if tensor.is_complex() else converted

        self._tables.clear()
        return super()._apply(convert, recurse)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._tables.clear()
        super()._load_from_state_dict(*args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_tables": {}}


def matching(values: Tensor, like: Tensor) -> Tensor:
    """`values` on the device and in the precision of `like`, real or complex as they were."""
    real = torch.promote_types(like.dtype, torch.float32).to_real()
    return values.to(like.device, real.to_complex() if values.is_complex() else real)
