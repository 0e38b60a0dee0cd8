"""A dataset of torch's as a source of examples."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import IterableDataset

from torchsar.core.errors import InputError
from torchsar.core.reuse import digest_of
from torchsar.core.tensors import as_tensor
from torchsar.data import Data
from torchsar.learning.datasets import Example
from torchsar.learning.losses import Loss
from torchsar.measurements.measured import Measured

_DIGESTED = 64  # items


class Items:
    """Training takes each item once in an epoch, in an order drawn from `seed`. Those held out are taken in theirs."""

    def __init__(self, training: Any, held_out: Any = None, seed: int = 0, skipped: int = 0) -> None:
        """`skipped` is the number of the first example that training will ask for."""
        self.training, self.seed, self.skipped = as_dataset(training), seed, skipped
        self.held_out = self.training if held_out is None else as_dataset(held_out)
        truth = example_of(self.training[0]).truth
        self.loss: Loss = "hidden" if truth is None else "complex" if truth.is_complex() else "log_power"

    def draw(self, seeds: Sequence[int], held_out: bool = False, numbers: Sequence[int] = ()) -> list[Example]:
        if held_out:
            return [example_of(self.held_out[number % len(self.held_out)]) for number in numbers]
        places = (divmod(number - self.skipped, len(self.training)) for number in numbers)
        return [
            example_of(self.training[int(_order(self.seed, epoch, len(self.training))[at])]) for epoch, at in places
        ]

    def digest(self) -> str:
        """Stands for a sample of the items; or for their number and size alone, if they are random."""

        def of_item(index: int) -> str:
            return digest_of_example(example_of(self.training[index]))

        count = len(self.training)
        if of_item(0) != of_item(0):
            return f"{count} of {tuple(example_of(self.training[0]).data.samples.shape)}"
        return f"{count} " + "".join(of_item(index)[:8] for index in range(0, count, -(-count // _DIGESTED)))


def as_dataset(items: Any) -> Any:
    """The items, if they can be taken by number. One measurement, or one pair, is a dataset of one."""
    is_pair = isinstance(items, tuple) and len(items) == 2 and isinstance(items[1], Tensor | np.ndarray)
    if is_pair or isinstance(items, Data | Measured):
        return [items]
    if (
        isinstance(items, IterableDataset | str)
        or not (hasattr(items, "__len__") and hasattr(items, "__getitem__"))
        or not len(items)
    ):
        raise InputError("items are taken by number, so a dataset needs __getitem__ and a length above 0")
    return items


def example_of(item: Any) -> Example:
    data, truth = item if isinstance(item, tuple | list) and len(item) == 2 else (item, None)
    truth = as_tensor("truth", truth) if isinstance(truth, np.ndarray) else truth
    if not (isinstance(data, Data | Measured) and isinstance(truth, Tensor | None)):
        raise InputError(
            "an item must be a ts.PhaseHistory, a ts.ComplexImage or a ts.Measured, or a pair of one and its true image"
        )
    return Example(data, None, truth)


def digest_of_example(example: Example) -> str:
    return digest_of(example.data.samples, *([] if example.truth is None else [example.truth]))


@lru_cache(maxsize=4)
def _order(seed: int, epoch: int, count: int) -> np.ndarray:
    return np.random.default_rng([seed, epoch]).permutation(count)
