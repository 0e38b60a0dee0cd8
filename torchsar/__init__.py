"""Feature-enhanced synthetic aperture radar imaging with differentiable, unrolled solvers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchsar import compat
from torchsar.core.version import __version__ as __version__

if TYPE_CHECKING:
    from torchsar import (
        dictionaries,
        graphs,
        learning,
        linalg,
        methods,
        metrics,
        operators,
        products,
        regularizers,
        simulation,
        solvers,
    )
    from torchsar.core.errors import ConvergenceWarning, InputError, ModelWarning
    from torchsar.core.parameters import Learned
    from torchsar.data import ComplexImage, Header, PhaseHistory, RawEchoes
    from torchsar.data.bands import Band
    from torchsar.geometry import Geometry, Grid, StripmapRadar
    from torchsar.io.reading import read
    from torchsar.measurements.measured import Measured
    from torchsar.pipeline.reconstruct import reconstruct
    from torchsar.pipeline.result import Reconstruction
    from torchsar.solvers import Solution

__all__ = [
    "Band",
    "ComplexImage",
    "ConvergenceWarning",
    "Geometry",
    "Grid",
    "Header",
    "InputError",
    "Learned",
    "Measured",
    "ModelWarning",
    "PhaseHistory",
    "RawEchoes",
    "Reconstruction",
    "Solution",
    "StripmapRadar",
    "dictionaries",
    "graphs",
    "learning",
    "linalg",
    "methods",
    "metrics",
    "operators",
    "products",
    "read",
    "reconstruct",
    "regularizers",
    "simulation",
    "solvers",
]

_HOMES = {
    "data.bands": ("Band",),
    "data": ("ComplexImage", "Header", "PhaseHistory", "RawEchoes"),
    "core.errors": ("ConvergenceWarning", "InputError", "ModelWarning"),
    "io.reading": ("read",),
    "geometry": ("Geometry", "Grid", "StripmapRadar"),
    "measurements.measured": ("Measured",),
    "core.parameters": ("Learned",),
    "pipeline.reconstruct": ("reconstruct",),
    "pipeline.result": ("Reconstruction",),
    "solvers": ("Solution",),
}

compat.install()


def __getattr__(name: str) -> Any:
    # Names load on first use, so that `torchsar --help` does not wait for torch.
    if name not in __all__:
        raise AttributeError(f"module 'torchsar' has no attribute {name!r}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"torchsar.{home}"), name)
    return import_module(f"torchsar.{name}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
