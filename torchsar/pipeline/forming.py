"""One solve, from a measurement to its products. Every partition, every score and training go through it."""

from dataclasses import dataclass, replace
from difflib import get_close_matches

from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.corrections.margin import Outsiders, find_outsiders
from torchsar.geometry import Grid
from torchsar.measurements.base import Measurement
from torchsar.methods.base import Method
from torchsar.methods.training import with_current_values
from torchsar.pipeline.precision import finite_power
from torchsar.products import Map, PerTile, Product, Scalar
from torchsar.products.volume import HEIGHT, HeightMap, height_map
from torchsar.solvers import Solution
from torchsar.solvers.driver import Progress
from torchsar.tuning.search import tune

Products = dict[str, Product]
"""The kind of each entry of a solution's extras."""

MISSING, INTENSITY_FACTOR = "missing", "intensity_factor"
_RESERVED = ("image", "matched", "x", "y", "format_version", MISSING, INTENSITY_FACTOR)


@dataclass(frozen=True, eq=False)
class Picture:
    """A solution on its grid."""

    solution: Solution
    products: Products
    power: Tensor
    grid: Grid
    matched: Measurement | Tensor
    """The matched filter's power, or the measurement from which it can be had if anyone asks."""
    outsiders: Outsiders | None = None

    @property
    def matched_power(self) -> Tensor:
        return self.matched if isinstance(self.matched, Tensor) else self.matched.matched_power

    def with_extras(self, extras: dict[str, Tensor], products: Products) -> "Picture":
        return replace(self, solution=_with_more(self.solution, extras), products=self.products | products)


def form_image(method: Method, measurement: Measurement, margin: bool, progress: Progress | None) -> Picture:
    """Take out what lies in the `margin`, solve, and mark what was not measured."""
    own, outsiders = within_grid(method, measurement, margin)
    solution, products = solve(method, own, progress)
    if (missing := measurement.missing) is not None:
        extras = {name: products[name].blanked(each, missing) for name, each in solution.extras.items()}
        solution = replace(solution, image=Map().blanked(solution.image, missing), extras=extras | {MISSING: missing})
        products |= {MISSING: Map()}
    matched = measurement if method.gives().estimate == "image" else measurement.matched_power
    picture = Picture(solution, products, finite_power(method.power(solution)), measurement.grid, matched, outsiders)
    return _with_heights(picture) if picture.grid.is_volume else picture


def _with_heights(picture: Picture) -> Picture:
    """Their kind comes first, since it draws the preview."""
    picture = picture.with_extras({HEIGHT: height_map(picture.power, picture.grid)}, {})
    return replace(picture, products={HEIGHT: HeightMap()} | picture.products)


def within_grid(method: Method, measurement: Measurement, margin: bool) -> tuple[Measurement, Outsiders | None]:
    """The measurement without the scatterers in its `margin`, if they would harm this method; and those."""
    outsiders = find_outsiders(measurement) if margin and method.needs().corrections else None
    return outsiders.removed_from(measurement) if outsiders else measurement, outsiders


def solve(method: Method, measurement: Measurement, progress: Progress | None) -> tuple[Solution, Products]:
    """Search the settings that ask for it, solve, and put back the phase that the model took out."""
    tuned = tune(with_current_values(method), measurement, progress)
    solution, products = restored(method, measurement, tuned.method.solve(measurement, progress))
    factor = calibration(method, measurement)
    return _with_more(solution, tuned.extras | factor), products | tuned.products | dict.fromkeys(factor, Scalar())


def restored(method: Method, measurement: Measurement, solution: Solution) -> tuple[Solution, Products]:
    """A method's own solution as an image of the data, once it has been checked against what the method declares."""
    if not isinstance(solution, Solution):
        raise InputError(
            f"{type(method).__name__}.solve returned a {type(solution).__name__}; return ts.Solution.direct(image)"
        )
    products, shape = products_of(method, solution), measurement.grid.shape
    maps = {f"extras[{name!r}]": each for name, each in solution.extras.items() if products[name].is_map}
    for name, values in (maps | ({"image": solution.image} if method.gives().estimate == "image" else {})).items():
        if values.shape[-len(shape) :] != shape:
            raise InputError(f"method {method.name!r} gave {name} of shape {tuple(values.shape)} on a grid of {shape}")
    # A solver undoes a step that is not finite, and says so.
    if not (solution.solver or solution.image.is_meta or solution.image.sum().isfinite()):
        raise InputError(
            f"method {method.name!r} gave NaN or infinity in {int((~solution.image.isfinite()).sum())} pixels"
        )
    if measurement.grid.is_volume and solution.status.shape == solution.image.shape[:-2]:  # as from Solution.direct
        solution = replace(solution, status=solution.status[..., 0], iterations=solution.iterations[..., 0])
    extras = {name: products[name].checked(name, each) for name, each in solution.extras.items()}
    extras = {name: products[name].restored(each, measurement.restore) for name, each in extras.items()}
    return replace(solution, image=measurement.restore(solution.image), extras=extras), products


def products_of(method: Method, solution: Solution) -> Products:
    """The kinds that the method declares for its solution's extras."""
    gives = method.gives()
    absent = set(gives.extras) - set(solution.extras)
    for name, values in solution.extras.items():
        gave = f"method {method.name!r} gave extras[{name!r}]"
        if not isinstance(values, Tensor):
            raise InputError(f"{gave} as a {type(values).__name__}; it must be a tensor")
        if name in _RESERVED:
            raise InputError(f"{gave}, but the result has its own {', '.join(_RESERVED)}; rename it")
        if name == "power" and not gives.mean_power and type(method).power is Method.power:
            raise InputError(f"{gave}; declare Gives(mean_power=True) if that is its picture, or rename it")
        if name not in gives.extras and (meant := get_close_matches(name, absent, 1, 0.8)):
            raise InputError(f"{gave}, but declares {meant[0]!r}")
    if gives.mean_power and "power" not in solution.extras:
        raise InputError(f"method {method.name!r} declares mean_power, but gave no extras['power']")
    declared = {"power": Map(), **gives.extras}
    return {name: declared.get(name, PerTile()) for name in solution.extras}


def _with_more(solution: Solution, extras: dict[str, Tensor]) -> Solution:
    for name in set(extras) & set(solution.extras):
        raise InputError(f"the method gave extras[{name!r}], which the result needs for these settings; rename it")
    return replace(solution, extras=solution.extras | extras)


def calibration(method: Method, measurement: Measurement) -> dict[str, Tensor]:
    """What a map of mean power needs beside it, to be read in the intensity units of the input."""
    return {INTENSITY_FACTOR: measurement.intensity_factor} if method.gives().mean_power else {}
