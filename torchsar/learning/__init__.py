"""Training a method's solver: datasets, losses, the loop and its files."""

from torchsar.learning.fitting import collate, fit
from torchsar.learning.model import Trainable
from torchsar.learning.storage import load

__all__ = ["Trainable", "collate", "fit", "load"]
