"""Linear operators as torch modules, each with an exact adjoint and a fast `normal`."""

from torchsar.operators.aspect import AspectResponses
from torchsar.operators.base import LinearOperator, adjoint_error
from torchsar.operators.deepinverse import as_physics
from torchsar.operators.diagonal import Diagonal, Mask, PulsePhase
from torchsar.operators.differences import FiniteDifference
from torchsar.operators.exact_range import ExactRange
from torchsar.operators.from_function import FromFunction
from torchsar.operators.point_spread import PointSpread
from torchsar.operators.pulse_mask import PulseMask
from torchsar.operators.spotlight import Spotlight
from torchsar.operators.stacked import Stacked
from torchsar.operators.stripmap import Stripmap
from torchsar.operators.tomographic import Tomographic

__all__ = [
    "AspectResponses",
    "Diagonal",
    "ExactRange",
    "FiniteDifference",
    "FromFunction",
    "LinearOperator",
    "Mask",
    "PointSpread",
    "PulseMask",
    "PulsePhase",
    "Spotlight",
    "Stacked",
    "Stripmap",
    "Tomographic",
    "adjoint_error",
    "as_physics",
]
