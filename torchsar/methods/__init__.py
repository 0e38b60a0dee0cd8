"""One class for each value of `method`, and `Method`, the base of your own."""

from torchsar.methods.anisotropy import Anisotropy
from torchsar.methods.base import Method
from torchsar.methods.capon import Capon
from torchsar.methods.covariance import Covariance
from torchsar.methods.declarations import Choice, Gives, Needs, Tunable
from torchsar.methods.dedr import Dedr
from torchsar.methods.dictionary import Dictionary
from torchsar.methods.fused_lasso import FusedLasso
from torchsar.methods.joint import Joint
from torchsar.methods.learned import LearnedPrior
from torchsar.methods.matched import Matched
from torchsar.methods.pfa import PolarFormat
from torchsar.methods.point import Point
from torchsar.methods.region import Region
from torchsar.methods.splitting import Hqs, Pdhg, PnpAdmm

__all__ = [
    "Anisotropy",
    "Capon",
    "Choice",
    "Covariance",
    "Dedr",
    "Dictionary",
    "FusedLasso",
    "Gives",
    "Hqs",
    "Joint",
    "LearnedPrior",
    "Matched",
    "Method",
    "Needs",
    "Pdhg",
    "PnpAdmm",
    "Point",
    "PolarFormat",
    "Region",
    "Tunable",
]
