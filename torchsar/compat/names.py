"""Members that have a new name."""

from importlib import import_module
from typing import Any


def of_geometry(module: Any) -> None:
    module.Geometry.ends = _alias("antenna_positions")
    module.Geometry.of_ends = classmethod(lambda cls, frequencies, ends: cls.of_antenna_positions(frequencies, ends))


def of_solvers(module: Any) -> None:
    module.Problem.is_forgetful = _alias("may_overwrite_state")
    restore = module.DEDR.__setstate__

    def restore_dedr(solver: Any, state: dict[str, Any]) -> None:
        solver.calibrated = state.pop("calibrated", solver.calibrated)  # 3507541 saved it as a flag
        restore(solver, state)

    module.DEDR.__setstate__ = restore_dedr


def of_power_net(module: Any) -> None:
    module._Residual = import_module("torchsar.regularizers.unet")._Residual  # where 60ef657 saved it from


def of_trainable(module: Any) -> None:
    module.Trainable._adapt = module.Trainable._put_parameters  # its name in the methods that 3507541 saved


def _alias(name: str) -> property:
    return property(lambda self: getattr(self, name), lambda self, value: setattr(self, name, value), doc=f"`{name}`.")
