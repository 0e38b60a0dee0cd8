"""What a user may have to tell a reader."""

from typing import Literal

from torchsar.settings import Settings


class ReadOptions(Settings):
    """The keywords of `read`, and the keys under `input`. Null leaves each to the file."""

    channel: int | str | list[int | str] | None = None
    """The channels to keep, by number or by a name such as `VV`."""
    sign: Literal[-1, 1] | None = None
    """The sign of the exponent that the file's phase history follows."""
    elevation: float | None = None
    """Degrees: the ring to take from a data dome; null for the one nearest 30°."""
