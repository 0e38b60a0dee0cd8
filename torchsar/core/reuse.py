"""Building an operator, or one of its tables, once for all the solves in a block that share its geometry."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from torch import Tensor

T = TypeVar("T")

_MOST_ENTRIES = 2**23  # samples and pixels, over all that is kept: a few hundred megabytes
_kept: ContextVar[OrderedDict[Hashable, tuple[Any, int]] | None] = ContextVar("kept", default=None)


@contextmanager
def reusing() -> Iterator[None]:
    """In here, `reused` keeps what it builds. An inner block shares the outer one's."""
    token = _kept.set(OrderedDict() if (outer := _kept.get()) is None else outer)
    try:
        yield
    finally:
        _kept.reset(token)


def reused(build: Callable[[], T], key: Hashable, tensors: Sequence[Tensor | None], size: int) -> T:
    """`build()`, or what it gave for the same `key` and the same values of `tensors`. `size` counts its entries."""
    if (kept := _kept.get()) is None or any(each is not None and not each.is_cpu for each in tensors):
        return build()
    key = key, *(None if each is None else digest_of(each) for each in tensors)
    if key not in kept:
        kept[key] = build(), size
    kept.move_to_end(key)
    while len(kept) > 1 and sum(count for _, count in kept.values()) > _MOST_ENTRIES:
        kept.popitem(last=False)
    return kept[key][0]


def digest_of(*tensors: Tensor) -> str:
    """Stands for their shapes and values."""
    digest = hashlib.sha256()
    for each in tensors:
        digest.update(f"{each.shape}{each.dtype}".encode() + each.numpy(force=True).tobytes())
    return digest.hexdigest()
