"""A file's arrays by name."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from torchsar.core.errors import unknown
from torchsar.io.decoding.parts import named_pairs


class Arrays(Mapping[str, np.ndarray]):
    """Arrays by name, each loaded when it is asked for."""

    def __init__(self, loaders: Mapping[str, Callable[[], np.ndarray]]) -> None:
        self.loaders = loaders

    def __getitem__(self, name: str) -> np.ndarray:
        return self.loaders[name]()

    def __contains__(self, name: object) -> bool:
        return name in self.loaders

    def __iter__(self) -> Iterator[str]:
        return iter(self.loaders)

    def __len__(self) -> int:
        return len(self.loaders)

    def named(self, name: str) -> np.ndarray:
        """The array that the user named."""
        dotted = name.strip("/").replace("/", ".")
        if dotted not in self:
            raise unknown("variable", name, self)
        return self[dotted]

    def in_two_parts(self) -> tuple[str, np.ndarray] | None:
        """The names of two matrices such as `I` and `Q`, and both along a last axis; None if there are no such."""
        names = list(self)
        for first, second in named_pairs(names):
            real, imaginary = (np.squeeze(self[names[each]]) for each in (first, second))
            if real.ndim == 2 and real.shape == imaginary.shape:
                return f"{names[first]} and {names[second]}", np.stack([real, imaginary], -1)
        return None

    def within(self, struct: str) -> "Arrays":
        """The fields of a struct."""
        return Arrays(
            {
                name.removeprefix(f"{struct}."): load
                for name, load in self.loaders.items()
                if name.startswith(f"{struct}.")
            }
        )


def is_complex(array: np.ndarray) -> bool:
    """Whether it holds complex numbers, or records of two parts."""
    return array.dtype.kind == "c" or len(array.dtype.names or ()) == 2
