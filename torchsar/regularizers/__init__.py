"""Penalties on the image, as torch modules whose settings can be learned."""

from torchsar.regularizers.base import Regularizer
from torchsar.regularizers.denoiser import Denoiser
from torchsar.regularizers.group import GroupLp
from torchsar.regularizers.learned import LearnedProx, LearnedWeights, ShrinkageNet
from torchsar.regularizers.lp import Lp
from torchsar.regularizers.magnitude_gradient import MagnitudeGradient
from torchsar.regularizers.pair_net import PairNet
from torchsar.regularizers.power_net import PowerNet

__all__ = [
    "Denoiser",
    "GroupLp",
    "LearnedProx",
    "LearnedWeights",
    "Lp",
    "MagnitudeGradient",
    "PairNet",
    "PowerNet",
    "Regularizer",
    "ShrinkageNet",
]
