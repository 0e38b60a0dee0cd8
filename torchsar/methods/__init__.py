"""Recipes: data in, an operator and a solver chosen, a picture out. Each class lists one method's settings."""

from torchsar.methods.conventional import Matched, PolarFormat
from torchsar.methods.enhancement import Point, Region
from torchsar.methods.main import reconstruct
from torchsar.methods.result import Reconstruction

__all__ = ["Matched", "Point", "PolarFormat", "Reconstruction", "Region", "reconstruct"]
