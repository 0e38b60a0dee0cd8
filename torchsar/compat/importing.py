"""Released modules that have moved, and the hook that runs the shims. A pickle names the module of each class in it."""

from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

_NEW_HOMES = {
    **{name: [f"core.{name}"] for name in ("errors", "parameters", "settings", "version")},
    "analysis": [],
    "analysis.metrics": ["metrics.images"],
    "analysis.split_look": ["metrics.split_look"],
    "bands": ["data.bands"],
    "formats": ["io.reading"],
    "formats.place": ["geometry.georeference"],
    "formats.reading": ["io.reading"],
    "methods.conventional": ["methods.matched", "methods.pfa"],
    "methods.enhancement": ["methods.point", "methods.region"],
    "methods.main": ["pipeline.reconstruct", "methods.registry"],
    "methods.measurement": ["measurements.images", "measurements.pulses"],
    "methods.result": ["pipeline.result"],
    "pipeline.focus": ["corrections.autofocus.focus"],
}
_FORMER_NAMES = {"Georeference": "Place", "GroundPlane": "Plane"}
_SHIMS = {
    "data": "data.add_headers",
    "geometry": "names.of_geometry",
    "learning.model": "names.of_trainable",
    "methods": "methods.add_former_members",
    "pipeline.forming": "subclasses.honour_in_forming",
    "pipeline.result": "subclasses.honour_in_results",
    "regularizers.power_net": "names.of_power_net",
    "solvers": "names.of_solvers",
}


class CompatFinder:
    """Makes an old module from those that replaced it, and has a new one followed by its shim."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package != "torchsar":
            return None
        if module in _NEW_HOMES:
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        spec = PathFinder.find_spec(name, path) if module in _SHIMS else None
        if spec is not None:
            spec.loader = _Followed(spec.loader, _SHIMS[module])  # type: ignore[assignment]
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in _NEW_HOMES[module.__name__.partition(".")[2]]:
            names = vars(import_module(f"torchsar.{home}")).items()
            public = {name: value for name, value in names if not name.startswith("_") or name == "__version__"}
            vars(module).update(public, **{old: public[new] for new, old in _FORMER_NAMES.items() if new in public})


class _Followed:
    """A loader that calls a shim with the module that it has run."""

    def __init__(self, loader: Any, shim: str) -> None:
        self._loader, self._shim = loader, shim

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        module.__loader__ = module.__spec__.loader = self._loader  # type: ignore[union-attr]
        self._loader.exec_module(module)
        home, function = self._shim.split(".")
        shim: Callable[[ModuleType], None] = getattr(import_module(f"torchsar.compat.{home}"), function)
        shim(module)
