"""Training a method's solver, testing it, and setting it beside others."""

from torchsar.learning.batching import collate
from torchsar.learning.benchmarking.benchmark import benchmark
from torchsar.learning.fitting import fit
from torchsar.learning.item_metrics import evaluate
from torchsar.learning.model import Trainable
from torchsar.learning.self_supervised import hidden_loss, split_look_loss
from torchsar.learning.storage import load

__all__ = ["Trainable", "benchmark", "collate", "evaluate", "fit", "hidden_loss", "load", "split_look_loss"]
