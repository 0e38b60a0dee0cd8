"""Running steps again in the backward pass, instead of keeping what they computed."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from torch import nn
from torch.utils.checkpoint import checkpoint

from torchsar.core.autocast import with_present_autocast
from torchsar.core.memory import release_freed_memory

T = TypeVar("T")
_Slots = list[tuple[dict[str, Any], dict[str, Any]]]


def recomputed(function: Callable[[], T], *owners: nn.Module) -> T:
    """`function()`, which runs again when gradients are needed, on the tensors that `owners` have now.

    `torch.func.functional_call` takes its tensors back before the backward pass, so they are remembered here.
    """
    tables: list[Any] = [
        table for owner in owners for each in owner.modules() for table in (each._parameters, each._buffers)
    ]
    slots = [(table, dict(table)) for table in tables if table]

    def repeatable() -> T:
        with _holding(slots):
            return function()

    result = checkpoint(with_present_autocast(repeatable), use_reentrant=False)
    release_freed_memory()  # the graph's small nodes stay between the freed tensors, and keep the heap from shrinking
    return result


@contextmanager
def _holding(slots: _Slots) -> Iterator[None]:
    present = [(table, dict(table)) for table, _ in slots]
    try:
        for table, held in slots:
            table.update(held)
        yield
    finally:
        for table, held in present:
            table.update(held)
