"""Simulated collections. Phase history comes from the direct sum, never from the operator that inverts it."""

from torchsar.simulation.collection import circular_aperture, perturbed, simulate, straight_aperture
from torchsar.simulation.fractional import fractional_sar
from torchsar.simulation.scatterers import Scatterers
from torchsar.simulation.stripmap import stripmap_echoes
from torchsar.simulation.vehicle import vehicle

__all__ = [
    "Scatterers",
    "circular_aperture",
    "fractional_sar",
    "perturbed",
    "simulate",
    "straight_aperture",
    "stripmap_echoes",
    "vehicle",
]
