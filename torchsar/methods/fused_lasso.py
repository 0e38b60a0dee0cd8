"""Graph fused lasso."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from torch import Tensor

from torchsar import graphs
from torchsar.core.errors import InputError
from torchsar.geometry import Grid
from torchsar.io.tables import read_table
from torchsar.linalg.batch import ratio
from torchsar.measurements.base import Measurement
from torchsar.methods.declarations import Choice, Needs, TrainingTraits, Tunable
from torchsar.methods.iterative import IterativeMethod, Learnable, Weight, grid_dependent_default
from torchsar.operators.diagonal import Modulation
from torchsar.operators.reshaped import Reshaped
from torchsar.solvers import ADMM, FusedMagnitudes, Solution, Solver, admm
from torchsar.solvers.driver import Progress

_SIGMA_CELLS = 0.5
_SIGMA_REACH = 3.5  # beyond this, a weight is below 0.2%
_SPARSITY, _FUSION = 0.6, 0.6  # in clutter levels; the second is shared among the edges of a pixel
_SCENE_SPARSITY, _SCENE_FUSION = 1.3, 2.4  # of the floor; chosen by eye on Gotcha and the BTR70
_TRIAL_STEPS, _TUNED_STEPS = 50, 500  # trials start warm; from nothing, small weights take this long
_OF_ADMM = ("sparsity_penalty", "fusion_penalty", "adaptive", "inner_iterations")


class FusedLasso(IterativeMethod):
    """`½‖y − As‖² + weight · ‖s‖₁ + fusion_weight · Σ W · |s[n] − s[m]|`: keeps extended objects whole."""

    name = "fused_lasso"

    graph: Literal["extended", "nonlocal", "tv"] = "extended"
    """Which pixels are fused. Of these, `tv` works on volumes."""
    edges: Path | list[list[float]] | None = None
    """A graph of one's own, in place of `graph`: rows of [from, to] or [from, to, weight], or a CSV file of them."""
    weight: Weight = "scene"
    """λe, the weight of the penalty on the pixels."""
    fusion_weight: Weight = "scene"
    """λf, the weight of the penalty on each edge."""
    fuse_magnitudes: bool | Literal["auto"] = "auto"
    """Fuse magnitudes only, and leave the phases free, as rough surfaces need; `auto` does if the fusion is `scene`."""
    solver: Literal["auto", "admm"] = "auto"
    """`auto` fuses magnitudes by proximal gradient, unless ADMM's settings are changed or any are learned."""
    sigma: Learnable | None = None
    """The width of the Gaussian weights; null for half a resolution cell (`extended`) or 5% of the peak."""
    window: int | None = None
    """The side of the neighbourhood, in pixels; null for 21, or less where the weights of `extended` have died out."""
    patch: int = graphs.PATCH
    """The side of the patches that `nonlocal` compares."""
    sparsity_penalty: Learnable = admm.SPARSITY_PENALTY
    """The initial ADMM penalty of the sparsity constraint: the paper's cu."""
    fusion_penalty: Learnable = admm.FUSION_PENALTY
    """The initial ADMM penalty of the fusion constraint: the paper's cz."""
    adaptive: bool = True
    """Rescale both penalties to balance the primal and dual residuals."""
    inner_iterations: int = admm.INNER_ITERATIONS
    """Conjugate-gradient steps in each of ADMM's image updates."""
    iterations: int = 200
    """The most steps to take."""
    tolerance: float | None = 1e-3
    """Stop once a step's relative change of the image is below this (the paper: 1e-5); null takes every step."""

    def needs(self) -> Needs:
        window = self.window or (graphs.WINDOW if self.graph == "nonlocal" or self.sigma is not None else 11)
        is_windowed = self.graph != "tv" and self.edges is None
        return Needs(working_images=60 + 2 * window**2 * is_windowed, space_axes=(2,) if is_windowed else (2, 3))

    def tunes(self) -> Mapping[str, Tunable | Choice]:
        on_pixels, on_edges = (
            self._tunable_weight(1e-5, 0.3, 3.0, "state", key) for key in ("weight", "fusion_weight")
        )
        return {
            **on_pixels,
            **on_edges,
            "fuse_magnitudes": Choice((False, True)),
            "iterations": Choice((_TUNED_STEPS,)),
        }

    def _trial_settings(self, weight: float, from_image: bool) -> dict[str, Any]:
        settings = super()._trial_settings(weight, from_image)
        return settings | {"iterations": min(settings["iterations"], _TRIAL_STEPS)}

    def solve(self, measurement: Measurement, progress: Progress | None) -> Solution:
        """Complex differences would act on the carrier, so solve at baseband and convert back."""
        carrier = measurement.carrier()
        start = None if measurement.start is None else measurement.start * carrier.conj()
        at_baseband = measurement.with_operator(
            measurement.operator @ Modulation(carrier, measurement.grid.shape), start
        )
        solution = (self._solve_volume if measurement.grid.is_volume else super().solve)(at_baseband, progress)
        return replace(solution, image=solution.image * carrier)

    def _solve_volume(self, measurement: Measurement, progress: Progress | None) -> Solution:
        """As one tall image, in which the graph joins each layer to the next."""
        layers, rows, columns = measurement.grid.shape
        operator, start = measurement.operator, measurement.start
        tall = measurement.with_operator(
            Reshaped(operator, (layers * rows, columns), operator.output_shape),
            None if start is None else start.flatten(-3, -2),
        )
        vars(tall)["reference"] = measurement.reference.flatten(-3, -2)
        settings = {key: each.flatten(-3, -2) for key, each in self if isinstance(each, Tensor) and each.ndim > 2}
        solution = IterativeMethod.solve(self.model_copy(update=settings), tall, progress)
        return replace(solution, image=solution.image.unflatten(-2, (layers, rows)))

    def make_solver(self, measurement: Measurement) -> Solver:
        grid = measurement.grid
        graph = self.make_graph(grid, math.inf if grid.is_volume else min(measurement.resolution))
        # With frequencies missing, the background is mostly their aliases, which the fit removes by itself.
        share = measurement.frequency_share**1.5
        fusion_weight = self.weight_of("fusion_weight", measurement, _FUSION * share, of_floor=_SCENE_FUSION)
        if isinstance(self.fusion_weight, str) and isinstance(fusion_weight, Tensor):
            first = measurement.reference.detach()
            degree = graph.on(first).degrees(first).mean((-2, -1), keepdim=True).detach()
            fusion_weight = ratio(fusion_weight, degree)
        weight = self.weight_of("weight", measurement, _SPARSITY * share, of_floor=_SCENE_SPARSITY)
        settings = {"weight": weight, "fusion_weight": fusion_weight, **self.loop}
        magnitudes = self._follows_scene("fusion_weight") if self.fuse_magnitudes == "auto" else self.fuse_magnitudes
        if magnitudes and self.solver == "auto" and self._has_defaults(*_OF_ADMM) and not self._is_trained:
            return FusedMagnitudes(graph, **settings)
        return ADMM(graph, fuse_magnitudes=magnitudes, **self.pick(*_OF_ADMM), **settings)

    def _training_traits(self) -> TrainingTraits:
        if self.edges is None:
            return super()._training_traits()
        # An edge list fits one size of image only, and has no settings of its own.
        return self.model_copy(update={"edges": None, "graph": "tv"})._training_traits()

    def make_graph(self, grid: Grid, resolution: float) -> graphs.Graph:
        """The graph that the settings describe."""
        if self.edges is not None:
            rows: Any = self.edges
            rows = read_table(rows, ("from", "to", "weight"), required=2, indices=2) if isinstance(rows, Path) else rows
            if any(len(row) not in (2, 3) for row in rows):
                raise InputError("each row of method.edges must be [from, to] or [from, to, weight]")
            return graphs.EdgeList([row[:2] for row in rows], [[*row, 1.0][2] for row in rows])
        if self.graph == "tv":
            return graphs.LayeredVariation(grid.shape[0]) if grid.is_volume else graphs.TotalVariation()
        window = graphs.WINDOW if self.window is None else self.window
        if self.graph == "nonlocal":
            return graphs.Nonlocal(graphs.PATCH_SIGMA if self.sigma is None else self.sigma, window, self.patch)
        if self.sigma is not None:
            return graphs.Extended(grid.spacing, self.sigma, window)
        sigma = max(_SIGMA_CELLS * min(resolution, max(grid.extent)), 0.7 * min(grid.spacing))
        reach = math.ceil(_SIGMA_REACH * sigma / min(grid.spacing))
        return graphs.Extended(
            grid.spacing, grid_dependent_default(sigma), min(window, 2 * reach + 1) if self.window is None else window
        )
