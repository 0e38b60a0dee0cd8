"""What the writers need of a result."""

from collections.abc import Mapping
from typing import Any, Protocol

from torch import Tensor

from torchsar.geometry import Grid
from torchsar.methods.base import Method


class Result(Protocol):
    """The part of `Reconstruction` that is drawn and tabulated."""

    @property
    def image(self) -> Tensor: ...
    @property
    def power(self) -> Tensor: ...
    @property
    def matched_power(self) -> Tensor: ...
    @property
    def extras(self) -> dict[str, Tensor]: ...
    @property
    def grid(self) -> Grid: ...
    @property
    def method(self) -> Method: ...
    @property
    def metadata(self) -> Mapping[str, Any]: ...
