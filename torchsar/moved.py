"""Released modules that have moved. A file from `torch.save` names the module of each class in it."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_NEW_HOMES = {
    "torchsar.methods.conventional": ("methods.matched", "methods.pfa"),
    "torchsar.methods.enhancement": ("methods.point", "methods.region"),
    "torchsar.methods.main": ("pipeline.reconstruct", "methods.registry"),
    "torchsar.methods.measurement": ("measurements.images", "measurements.pulses"),
    "torchsar.methods.result": ("pipeline.result",),
}


class _Importer:
    """Makes an old module, once it is asked for, from the names of the modules that replaced it."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _NEW_HOMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in _NEW_HOMES[module.__name__]:
            names = vars(import_module(f"torchsar.{home}"))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("_")})


def install() -> None:
    """Let Python import the old modules."""
    sys.meta_path.append(_Importer())
