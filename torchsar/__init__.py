"""Feature-enhanced synthetic aperture radar imaging with differentiable, unrolled solvers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchsar import moved
from torchsar.version import __version__ as __version__

if TYPE_CHECKING:
    from torchsar import (
        dictionaries,
        graphs,
        learning,
        linalg,
        methods,
        metrics,
        operators,
        regularizers,
        simulation,
        solvers,
    )
    from torchsar.bands import Band
    from torchsar.data import ComplexImage, PhaseHistory
    from torchsar.errors import ConvergenceWarning, InputError, ModelWarning
    from torchsar.formats import read
    from torchsar.geometry import Geometry, Grid
    from torchsar.parameters import Learned
    from torchsar.pipeline.reconstruct import reconstruct
    from torchsar.pipeline.result import Reconstruction
    from torchsar.solvers import Solution

__all__ = [
    "Band",
    "ComplexImage",
    "ConvergenceWarning",
    "Geometry",
    "Grid",
    "InputError",
    "Learned",
    "ModelWarning",
    "PhaseHistory",
    "Reconstruction",
    "Solution",
    "dictionaries",
    "graphs",
    "learning",
    "linalg",
    "methods",
    "metrics",
    "operators",
    "read",
    "reconstruct",
    "regularizers",
    "simulation",
    "solvers",
]

_HOMES = {
    "bands": ("Band",),
    "data": ("ComplexImage", "PhaseHistory"),
    "errors": ("ConvergenceWarning", "InputError", "ModelWarning"),
    "formats": ("read",),
    "geometry": ("Geometry", "Grid"),
    "parameters": ("Learned",),
    "pipeline.reconstruct": ("reconstruct",),
    "pipeline.result": ("Reconstruction",),
    "solvers": ("Solution",),
}

moved.install()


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
