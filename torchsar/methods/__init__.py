"""Recipes: data in, an operator and a solver chosen, a picture out. Each class lists one method's settings."""

from torchsar.methods.anisotropy import Anisotropy
from torchsar.methods.conventional import Matched, PolarFormat
from torchsar.methods.dedr import Dedr
from torchsar.methods.dictionary import Dictionary
from torchsar.methods.enhancement import Point, Region
from torchsar.methods.fused_lasso import FusedLasso
from torchsar.methods.joint import Joint
from torchsar.methods.main import reconstruct
from torchsar.methods.result import Reconstruction

__all__ = [
    "Anisotropy",
    "Dedr",
    "Dictionary",
    "FusedLasso",
    "Joint",
    "Matched",
    "Point",
    "PolarFormat",
    "Reconstruction",
    "Region",
    "reconstruct",
]
