"""Linear operators as torch modules, each with an exact adjoint and a fast `normal`."""

from torchsar.operators.aspect import AspectResponses
from torchsar.operators.base import LinearOperator, adjoint_error
from torchsar.operators.diagonal import Diagonal, Mask, PulsePhase
from torchsar.operators.differences import FiniteDifference
from torchsar.operators.exact_range import ExactRange
from torchsar.operators.point_spread import PointSpread
from torchsar.operators.spotlight import Spotlight
from torchsar.operators.stacked import Stacked

__all__ = [
    "AspectResponses",
    "Diagonal",
    "ExactRange",
    "FiniteDifference",
    "LinearOperator",
    "Mask",
    "PointSpread",
    "PulsePhase",
    "Spotlight",
    "Stacked",
    "adjoint_error",
]
