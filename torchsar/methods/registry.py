"""The methods by name."""

from collections.abc import Mapping
from typing import Any

from torchsar.core.errors import InputError, unknown
from torchsar.methods.anisotropy import Anisotropy
from torchsar.methods.base import Method
from torchsar.methods.capon import Capon
from torchsar.methods.covariance import Covariance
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

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        *(Matched, PolarFormat, Point, Region, Dictionary, FusedLasso, Anisotropy, Dedr, Joint, LearnedPrior),
        *(Covariance, Hqs, PnpAdmm, Pdhg, Capon),
    )
}
TARGET = "_target_"
"""The key under which a config names the class of a method from outside the package."""


def is_a_commands_default(method: Method) -> bool:
    """Whether it is what `reconstruct` or `enhance` runs when no method is named."""
    return method in (Point(), LearnedPrior())


def make_method(method: str | Method | type[Method], settings: Mapping[str, Any]) -> Method:
    """A method by name or by class, or a copy of one, with `settings` applied."""
    if isinstance(method, type) and issubclass(method, Method):
        return method.parse(settings, "method.")
    if isinstance(method, Method):
        checked = method.parse({**dict(method), **settings}, "method.")
        return method.model_copy(update=checked.pick(*settings))
    if not isinstance(method, str):
        raise InputError(
            f"method must be a name or a ts.methods.Method, got {type(method).__name__}; call a solver directly"
        )
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    return METHODS[method].parse(settings, "method.")
