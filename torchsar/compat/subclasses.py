"""Subclasses of released methods, whose overrides the pipeline no longer calls, and results that were pickled.

Neither declares the kinds of its extras, so here alone they are told by name and shape, as they were then.
"""

from collections.abc import Mapping
from functools import wraps
from typing import Any

from torch import Tensor

from torchsar.compat.data import header_of
from torchsar.compat.methods import overrides, released_base
from torchsar.products import Curve, ImagePart, Map, PerTile, Product, Scalar
from torchsar.products.responses import Aspect
from torchsar.products.search_curve import SearchCurve


def honour_in_forming(module: Any) -> None:
    products_of, solve, within_grid = module.products_of, module.solve, module.within_grid

    def with_guessed_kinds(method: Any, solution: Any) -> Any:
        products = products_of(method, solution)
        if released_base(method) and not overrides(method, "gives"):
            return _guessed(method, solution.extras, solution.image.shape[-2:])
        return products

    def by_its_overrides(method: Any, measurement: Any, progress: Any) -> Any:
        if not overrides(method, "form_image", "choose_weight", "calibration"):
            return solve(method, measurement, progress)
        solution = method.form_image(measurement, progress)
        return solution, _guessed(method, solution.extras, measurement.grid.shape)

    def by_its_own_margin(method: Any, measurement: Any, margin: bool) -> Any:
        if margin and overrides(method, "isolated"):
            return method.isolated(measurement), None
        return within_grid(method, measurement, margin)

    module.products_of, module.solve, module.within_grid = with_guessed_kinds, by_its_overrides, by_its_own_margin


def honour_in_results(module: Any) -> None:
    for name in ("preview", "panels", "tables"):
        setattr(module.Reconstruction, f"_{name}", _unless_overridden(getattr(module.Reconstruction, f"_{name}"), name))
    module.Reconstruction.__setstate__ = _restore


def _unless_overridden(usual: Any, name: str) -> Any:
    @wraps(usual)
    def own_or_usual(result: Any, *arguments: Any) -> Any:
        is_too_large = name == "preview" and result._on_disk is not None  # it comes here again as an overview
        is_own = overrides(result.method, name) and not is_too_large
        return getattr(result.method, name)(result) if is_own else usual(result, *arguments)

    return own_or_usual


def _restore(result: Any, state: dict[str, Any]) -> None:
    vars(result).update(state)
    if "_products" not in state:
        products = _guessed(result.method, result.extras, result.grid.shape)
        vars(result).update(_products=products, _header=header_of(result.metadata))


def _guessed(method: Any, extras: Mapping[str, Tensor], shape: tuple[int, ...]) -> dict[str, Product]:
    known: dict[str, Product] = {
        "aspect": Aspect(),
        "band_gains": Curve(reported=True),
        "intensity_factor": Scalar(),
        "weight": Scalar(reported=True),
        "weight_path": Curve(reported=True),
        "weight_curve": SearchCurve(
            "weight", by_noise=str(getattr(method, "weight", "")) == "discrepancy", reported=True
        ),
        **method.gives().extras,
    }

    def guess(name: str) -> Product:
        if name.startswith("part_"):
            return ImagePart(f"its {name.removeprefix('part_')}")
        return Map() if extras[name].shape[-2:] == shape else PerTile()

    return {name: known.get(name) or guess(name) for name in extras}
