"""One class for each value of `method`: its settings, and the solver that they describe."""

from importlib import import_module
from typing import Any

from torchsar.methods.anisotropy import Anisotropy
from torchsar.methods.dedr import Dedr
from torchsar.methods.dictionary import Dictionary
from torchsar.methods.fused_lasso import FusedLasso
from torchsar.methods.joint import Joint
from torchsar.methods.learned import LearnedPrior
from torchsar.methods.matched import Matched
from torchsar.methods.pfa import PolarFormat
from torchsar.methods.point import Point
from torchsar.methods.region import Region

__all__ = [
    "Anisotropy",
    "Dedr",
    "Dictionary",
    "FusedLasso",
    "Joint",
    "LearnedPrior",
    "Matched",
    "Point",
    "PolarFormat",
    "Reconstruction",
    "Region",
    "reconstruct",
]


def __getattr__(name: str) -> Any:
    # These two are public here too, but belong to a higher layer.
    if name not in ("Reconstruction", "reconstruct"):
        raise AttributeError(f"module 'torchsar.methods' has no attribute {name!r}")
    return getattr(import_module("torchsar"), name)
