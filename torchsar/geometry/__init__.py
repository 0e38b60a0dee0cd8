"""Where the pixels lie, and where the radar was. Everything here is float64, on the CPU."""

from torchsar.geometry.collection import Geometry
from torchsar.geometry.grid import Grid
from torchsar.geometry.stripmap import StripmapRadar

__all__ = ["Geometry", "Grid", "StripmapRadar"]
