"""Matrix-free dictionaries of real, unit-norm atoms. Join them with `+`; `.on(shape)` gives the operator."""

from torchsar.dictionaries.angular import AngularDictionary
from torchsar.dictionaries.background import Background
from torchsar.dictionaries.base import Atoms, Dictionary
from torchsar.dictionaries.cosines import Cosines
from torchsar.dictionaries.curvelets import Curvelets
from torchsar.dictionaries.shapes import Regions, Shapes, Spikes
from torchsar.dictionaries.wavelets import Wavelets

__all__ = [
    "AngularDictionary",
    "Atoms",
    "Background",
    "Cosines",
    "Curvelets",
    "Dictionary",
    "Regions",
    "Shapes",
    "Spikes",
    "Wavelets",
]
