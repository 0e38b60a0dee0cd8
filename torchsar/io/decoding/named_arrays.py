"""A file's arrays by name."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from torchsar.core.errors import unknown
from torchsar.io.decoding.parts import named_pairs


class StoredArray(NamedTuple):
    """An array of which `read` takes a part, by a slice for each axis."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[tuple[slice, ...]], np.ndarray]

    @classmethod
    def of(cls, array: np.ndarray) -> "StoredArray":
        """One that is in memory."""
        return cls(array.shape, array.dtype, array.__getitem__)

    @property
    def long_axes(self) -> tuple[int, ...]:
        """The shape without its ones."""
        return tuple(count for count in self.shape if count != 1)


class Arrays(Mapping[str, np.ndarray]):
    """Arrays by name, each loaded when it is asked for. Those `on_disk` can also be read in parts."""

    def __init__(
        self, loaders: Mapping[str, Callable[[], np.ndarray]], on_disk: Mapping[str, StoredArray] | None = None
    ) -> None:
        self.loaders, self.on_disk = loaders, on_disk or {}

    def __getitem__(self, name: str) -> np.ndarray:
        return self.loaders[name]()

    def __contains__(self, name: object) -> bool:
        return name in self.loaders

    def __iter__(self) -> Iterator[str]:
        return iter(self.loaders)

    def __len__(self) -> int:
        return len(self.loaders)

    def stored(self, name: str) -> StoredArray:
        """The array, left on disk if it can be."""
        return self.on_disk[name] if name in self.on_disk else StoredArray.of(self[name])

    def resolved(self, name: str) -> str:
        """The key of the array that the user named."""
        dotted = name.strip("/").replace("/", ".")
        if dotted not in self:
            raise unknown("variable", name, self)
        return dotted

    def named(self, name: str) -> np.ndarray:
        """The array that the user named."""
        return self[self.resolved(name)]

    def in_two_parts(self) -> dict[tuple[str, str], str]:
        """The names of matrices such as `i_VV` and `q_VV`, each pair with what its names share."""
        names, pairs = list(self), {}
        for (first, second), shared in named_pairs(names).items():
            real, imaginary = (self.stored(names[each]) for each in (first, second))
            if (
                len(real.long_axes) >= 2
                and real.shape == imaginary.shape
                and {real.dtype.kind, imaginary.dtype.kind} <= set("iuf")
            ):
                pairs[names[first], names[second]] = shared
        return pairs

    def as_one(self, names: tuple[str, ...]) -> StoredArray:
        """One array, or a pair of parts along a new last axis."""
        parts = [self.stored(name) for name in names]
        if len(parts) == 1:
            return parts[0]

        def read(window: tuple[slice, ...]) -> np.ndarray:
            return np.stack([part.read(window[:-1]) for part in parts[window[-1]]], -1)

        return StoredArray((*parts[0].shape, len(parts)), np.result_type(*(part.dtype for part in parts)), read)

    def within(self, struct: str) -> "Arrays":
        """The fields of a struct."""
        return Arrays(
            {
                name.removeprefix(f"{struct}."): load
                for name, load in self.loaders.items()
                if name.startswith(f"{struct}.")
            }
        )


def is_complex(array: np.ndarray | StoredArray) -> bool:
    """Whether it holds complex numbers, or records of two parts."""
    return array.dtype.kind == "c" or len(array.dtype.names or ()) == 2
