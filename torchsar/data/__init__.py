"""Phase history, raw echoes and formed images, in memory or on disk, with their headers."""

from torchsar.data.header import Header
from torchsar.data.image import ComplexImage
from torchsar.data.phase_history import PhaseHistory
from torchsar.data.raw_echoes import RawEchoes
from torchsar.data.source import Data

__all__ = ["ComplexImage", "Data", "Header", "PhaseHistory", "RawEchoes"]
