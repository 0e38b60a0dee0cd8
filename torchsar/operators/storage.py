"""Tensors that survive casts, and tables derived from them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor, nn

from torchsar.core.tracking import is_tracked, is_wrapped, outside_transforms, unwrapped

T = TypeVar("T")

_LARGEST_COPY = 2**23  # entries
_compared: ContextVar[set[int] | None] = ContextVar("compared", default=None)


@contextmanager
def assume_operators_unchanged() -> Iterator[None]:
    """A promise that no operator is edited in here, so that its tensors are compared with their copies only once."""
    token = _compared.set(set())
    try:
        yield
    finally:
        _compared.reset(token)


class _Source(NamedTuple):
    """A tensor as it was when a table was made from it."""

    tensor: Tensor
    version: int
    copy: Tensor | None
    """An edit through `.data` or NumPy shows in the values alone. Off the CPU, a look at them would be a wait."""

    @classmethod
    def of(cls, tensor: Tensor) -> "_Source":
        return cls(
            tensor,
            tensor._version,
            tensor.detach().clone() if tensor.is_cpu and tensor.numel() <= _LARGEST_COPY else None,
        )

    def is_still(self, tensor: Tensor) -> bool:
        if tensor is not self.tensor or tensor._version != self.version:
            return False
        compared = _compared.get()
        if self.copy is None or (compared is not None and id(self) in compared):
            return True
        with outside_transforms():
            is_equal = torch.equal(tensor, self.copy)
        if is_equal and compared is not None:
            compared.add(id(self))
        return is_equal


class TensorStore(nn.Module):
    """A module that computes in the precision and on the device of its input, and so stores neither.

    Casts widen complex tensors as they do real ones, never drop an imaginary part, and never narrow a buffer:
    geometry in float32 would defocus the image.
    """

    def __init__(self) -> None:
        super().__init__()
        self._tables: dict[tuple[str, torch.device, torch.dtype], tuple[list[_Source], Any]] = {}

    def hold(self, name: str, tensor: Tensor | None) -> None:
        """Keep a tensor: a parameter as a parameter, anything else as a buffer."""
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        elif tensor is None or tensor.requires_grad or is_tracked(tensor):
            self.register_buffer(name, tensor)
        else:
            # A copy, or load_state_dict would write into the caller's tensor.
            with torch.inference_mode(False), outside_transforms():
                self.register_buffer(name, unwrapped(tensor).clone().contiguous())

    def tensors(self) -> list[Tensor]:
        """Its parameters and buffers, and those of its parts."""
        own = [each for each in (*self._parameters.values(), *self._buffers.values()) if each is not None]
        return [*self.parameters(), *self.buffers()] if self._modules else own

    def table(self, build: Callable[[Tensor], T], like: Tensor, sources: Sequence[Tensor] | None = None) -> T:
        """`build(like)`, kept for each device and precision while `sources` stay as they are and take no derivatives.

        They are all its tensors unless given.
        """
        sources = self.tensors() if sources is None else sources
        if any(is_tracked(each) or is_wrapped(each) or each.is_inference() for each in sources):
            return build(like)
        key = (build.__name__, like.device, like.dtype)
        known, table = self._tables.get(key, (None, None))
        if known is None or len(known) != len(sources) or not all(map(_Source.is_still, known, sources)):
            # A table made in inference mode, or within torch.func, could not be used after it.
            with outside_transforms(), torch.inference_mode(False), torch.no_grad():
                table = build(torch.empty(0, dtype=like.dtype, device=like.device))
                self._tables[key] = [_Source.of(each) for each in sources], table
        return table  # type: ignore[return-value]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        buffers = {id(buffer) for buffer in self.buffers()}

        def convert(tensor: Tensor) -> Tensor:
            real = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
            is_wide_buffer = id(tensor) in buffers and real.dtype == torch.float64
            if is_wide_buffer and fn(real.new_empty(0, dtype=torch.float32)).is_mps:
                return tensor  # Apple's GPUs have no float64, and get the tables alone
            converted = fn(real).real
            if id(tensor) in buffers and converted.element_size() < real.element_size():
                converted = real.to(converted.device)
            return torch.view_as_complex(converted.contiguous()) if tensor.is_complex() else converted

        self._tables.clear()
        return super()._apply(convert, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_tables": {}}
