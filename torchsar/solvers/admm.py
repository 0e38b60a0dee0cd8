"""The graph fused lasso by the alternating direction method of multipliers (Gishkori and Mulgrew)."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsar.core.errors import require_count, require_flag
from torchsar.core.parameters import Scalar, as_setting
from torchsar.graphs import Graph
from torchsar.kernels.choice import is_constant_on_cpu
from torchsar.kernels.fourier import Filter
from torchsar.linalg import conjugate_gradient, phasor, shrink
from torchsar.linalg.batch import per_item, ratio, reciprocal
from torchsar.linalg.circulant import circulant_spectrum
from torchsar.operators.graph_difference import GraphDifference, as_planes, from_planes
from torchsar.solvers.driver import Solver, imbalance, relative_change
from torchsar.solvers.graph_fusion import GraphFusion
from torchsar.solvers.problem import Problem

SPARSITY_PENALTY = 0.5
FUSION_PENALTY = 0.5
INNER_ITERATIONS = 2
_IMBALANCE = 4.0  # a penalty changes once one relative residual is this many times the other
_PENALTY_STEP = 1.5
_INERTIA = 0.03  # of the peak
_AGREEMENT = 0.01
_ADAPTIVE_STEPS = 200  # the penalties must settle for ADMM to converge
_REFRESH = 16  # steps over which rounding may gather in products that are only updated


class State(NamedTuple):
    image: Tensor  # s
    normal_image: Tensor
    laplacian_image: Tensor
    sparse: Tensor  # u
    multiplier: Tensor
    fused: Tensor  # Λᵀz; z itself is never stored
    edge_multipliers: Tensor
    flow: Tensor  # Λᵀ times those
    phases: Tensor  # those against which magnitudes are read
    factors: Tensor  # (..., 2): what residual balancing has made of cu and cz
    fusion: Tensor  # the fusion term, without its weight
    residuals: Tensor  # (..., 2): primal and dual
    steps: Tensor


class _GraphTerms(NamedTuple):
    """What every step needs of the graph and the operator."""

    graph: GraphDifference
    units: tuple[Tensor, Tensor]  # of cu and cz
    data_spectrum: Tensor
    graph_spectrum: Tensor
    inertia: Tensor


class _Products(NamedTuple):
    """Of an image with `AᴴA` and with the graph's Laplacian."""

    normal: Tensor
    laplacian: Tensor


class ADMM(GraphFusion[State]):
    """Minimizes `½‖y − As‖² + weight · ‖s‖₁ + fusion_weight · Σ W[n, m] · |s[n] − s[m]|` over the graph's edges.

    Complex differences make sense at baseband only. With `fuse_magnitudes`, they are `|s[n]| − |s[m]|` instead, and
    the problem is not convex. `sparsity_penalty` and `fusion_penalty` are the paper's cu and cz, in units of the mean
    diagonal of `AᴴA`, and for cz also of one over the graph's mean degree. If `adaptive`, each is rescaled to keep its
    primal and dual residuals alike. The history holds `primal_residual` and `dual_residual`.

    >>> import torchsar as ts
    >>> solver = ADMM(ts.graphs.TotalVariation(), weight=0.0, fusion_weight=0.1)
    >>> solver(ts.operators.Diagonal(torch.ones(1, 3)), torch.tensor([[1j, 0.95j, 0]])).image.imag.round(decimals=3)
    tensor([[0.9250, 0.9250, 0.1000]])
    """

    def __init__(
        self,
        graph: Graph,
        *,
        weight: Scalar,
        fusion_weight: Scalar,
        fuse_magnitudes: bool = False,
        sparsity_penalty: Scalar = SPARSITY_PENALTY,
        fusion_penalty: Scalar = FUSION_PENALTY,
        adaptive: bool = True,
        inner_iterations: int = INNER_ITERATIONS,
        **settings: Any,
    ) -> None:
        super().__init__(graph, weight=weight, fusion_weight=fusion_weight, **settings)
        self.fuse_magnitudes = require_flag("fuse_magnitudes", fuse_magnitudes)
        self.adaptive = require_flag("adaptive", adaptive)
        self.sparsity_penalty = as_setting("sparsity_penalty", sparsity_penalty)
        self.fusion_penalty = as_setting("fusion_penalty", fusion_penalty)
        self.inner_iterations = require_count("inner_iterations", inner_iterations)

    def start(self, problem: Problem, image: Tensor) -> State:
        phases = phasor(image + _INERTIA * Solver.first_image(self, problem))
        graph = self._graph_terms(problem).graph
        fusable = self._fusable(image, phases)
        ones = torch.ones_like(problem.scale)
        laplacian = graph.laplacian(fusable)
        return State(
            image=image,
            normal_image=problem.normal(image),
            laplacian_image=laplacian,
            sparse=image,
            multiplier=torch.zeros_like(image),
            fused=laplacian,
            edge_multipliers=ones.new_zeros(*as_planes(fusable).shape[:-1], *graph.output_shape),
            flow=torch.zeros_like(fusable),
            phases=phases,
            factors=torch.stack([ones, ones], -1),
            fusion=ones,
            residuals=torch.stack([ones, ones], -1),
            steps=torch.zeros_like(ones),
        )

    def resume(self, first: State, last: State) -> State:
        """With the multipliers too, without which a few steps would undo the last solve's fusion."""
        return last._replace(steps=first.steps)

    def step(self, problem: Problem, state: State) -> State:
        """Solve for the image, shrink its pixels, shrink its differences, and rebalance the two penalties."""
        terms = self._graph_terms(problem)
        cu = self.sparsity_penalty() * terms.units[0] * state.factors[..., :1, None]
        cz = self.fusion_penalty() * terms.units[1] * state.factors[..., 1:, None]
        over_cu, over_cz = cu.reciprocal(), reciprocal(cz)

        image, products = self._image_step(problem, state, cu, cz)  # (11)
        sparse = shrink(torch.addcmul(image, state.multiplier, over_cu), self.weight() * over_cu)  # (12)
        # Without inertia, the phase of a pixel near zero would flip at every step.
        phases = phasor(image + terms.inertia * state.phases) if self.fuse_magnitudes else state.phases
        fusable = self._fusable(image, phases)
        normal_image = problem.normal(image) if products is None else products.normal
        laplacian = terms.graph.laplacian(fusable) if products is None or self.fuse_magnitudes else products.laplacian
        # Equations (13) and (15) in one.
        edges = terms.graph.clipped(
            cz * fusable, state.edge_multipliers, self.fusion_weight(), problem.may_overwrite_state
        )
        flow, per_edge = from_planes(edges.flow, terms.graph.input_shape), over_cz[..., 0, 0].detach()
        stepped = state._replace(
            image=image,
            normal_image=normal_image,
            laplacian_image=laplacian,
            sparse=sparse,
            multiplier=torch.addcmul(state.multiplier, image - sparse, cu),  # (14)
            fused=torch.addcmul(laplacian, state.flow - flow, over_cz),
            edge_multipliers=edges.multipliers,
            flow=flow,
            phases=phases,
            fusion=edges.lengths * per_edge,
            steps=state.steps + 1,
        )
        return self._balanced(problem, state, stepped, cu, cz, edges.squares.sqrt() * per_edge)

    def _image_step(self, problem: Problem, state: State, cu: Tensor, cz: Tensor) -> tuple[Tensor, _Products | None]:
        """A few conjugate-gradient steps, preconditioned by the FFT, stand in for the paper's dense inverse.

        Where no gradient is wanted, the products that they take add up to those of the new image.
        """
        terms, normal = self._graph_terms(problem), problem.normal
        taken: list[_Products] = []
        lengths: list[Tensor] = []

        def turned(values: Tensor) -> Tensor:
            return values * state.phases if self.fuse_magnitudes else values

        def combined(image: Tensor, products: _Products) -> Tensor:
            return torch.addcmul(torch.addcmul(products.normal, image, cu), turned(products.laplacian), cz)

        def matrix(image: Tensor) -> Tensor:
            taken.append(_Products(normal(image), terms.graph.laplacian(self._fusable(image, state.phases))))
            return combined(image, taken[-1])

        known = _Products(state.normal_image, state.laplacian_image)
        target = torch.addcmul(problem.backprojection - state.multiplier, state.sparse, cu)
        target = target - turned(torch.addcmul(state.flow, state.fused, cz, value=-1))
        image = conjugate_gradient(
            matrix,
            target,
            start=state.image,
            residual=target - combined(state.image, known),
            preconditioner=Filter(torch.addcmul(terms.data_spectrum + cu, terms.graph_spectrum, cz).reciprocal()),
            iterations=self.inner_iterations,
            on_step=lengths.append,
        )
        if not (problem.may_overwrite_state and is_constant_on_cpu(image) and int(state.steps.max() + 1) % _REFRESH):
            return image, None
        for products, length in zip(taken, lengths, strict=True):
            known = _Products(*(torch.addcmul(*pair, length) for pair in zip(known, products, strict=True)))
        return image, known

    @torch.no_grad()
    def _balanced(self, problem: Problem, old: State, new: State, cu: Tensor, cz: Tensor, violation: Tensor) -> State:
        """`new`, with the residuals of the step that led to it, and the penalties for the next."""
        moves = new.image - new.sparse, new.sparse - old.sparse, new.fused - old.fused
        sizes = new.image, new.multiplier, new.flow
        spread = problem.inner(self._fusable(new.image, new.phases), new.laplacian_image).clamp(min=0)
        norms = torch.stack([*(problem.inner(each, each) for each in (*moves, *sizes)), spread], -1).sqrt()
        gap, sparse_move, fused_move, image, multiplier, flow, spread = norms.unbind(-1)
        # (..., primal or dual, on the pixels or on the edges)
        residuals, scales = (
            torch.stack(each, -1).unflatten(-1, (2, 2))
            for each in (
                (gap, violation, cu[..., 0, 0] * sparse_move, cz[..., 0, 0] * fused_move),
                (image, spread, multiplier, flow),
            )
        )
        new = new._replace(residuals=torch.hypot(*residuals.unbind(-1)))
        if not self.adaptive:
            return new
        # While u is all zero its dual residual is exactly zero, and says nothing. z is never stored, so the same test
        # on the edges would be one of rounding.
        may_adapt = old.steps < _ADAPTIVE_STEPS
        may_adapt = torch.stack([may_adapt & (sparse_move > 0), may_adapt], -1)
        primal, dual = ratio(residuals, scales).unbind(-2)
        return new._replace(factors=_rescaled(old.factors, primal, dual, may_adapt))

    def optimality(self, problem: Problem, state: State, drift: Tensor) -> Tensor:
        """The residuals, over the image and over the penalties' pull."""
        primal, dual = state.residuals[..., None].split(1, -2)
        pull = state.multiplier + (state.flow * state.phases if self.fuse_magnitudes else state.flow)
        violation = imbalance(problem, problem.normal.diagonal * primal, problem.normal.diagonal * state.image)
        return torch.maximum(violation, imbalance(problem, dual, pull))

    def finish(self, problem: Problem, state: State) -> tuple[Tensor, dict[str, Tensor]]:
        """`s`, with the exact zeros of `u` once the two agree. After a few unrolled steps, `s` is the better image."""
        agree = relative_change(problem, state.image.detach(), state.sparse.detach()) < _AGREEMENT
        return problem.to_data_units(
            torch.where(per_item(agree, state.image) & (state.sparse == 0), 0, state.image)
        ), {}

    def record(self, problem: Problem, state: State) -> dict[str, Tensor]:
        primal, dual = state.residuals.unbind(-1)
        return super().record(problem, state) | {"primal_residual": primal, "dual_residual": dual}

    def _fusable(self, image: Tensor, phases: Tensor) -> Tensor:
        return (image * phases.conj()).real if self.fuse_magnitudes else image

    def _graph_terms(self, problem: Problem) -> _GraphTerms:
        def build() -> _GraphTerms:
            like = problem.backprojection
            graph = self.graph.on(like)
            degree = graph.degrees(like).mean((-2, -1), keepdim=True)
            spectrum = degree / 2 if self.fuse_magnitudes else circulant_spectrum(graph.laplacian, like)
            inertia = _INERTIA * per_item(problem.peak(Solver.first_image(self, problem)), like)
            units = problem.normal.diagonal, ratio(problem.normal.diagonal, degree)
            return _GraphTerms(graph, units, circulant_spectrum(problem.normal, like), spectrum, inertia)

        return problem.shared("graph", build)


def _rescaled(factors: Tensor, primal: Tensor, dual: Tensor, may_adapt: Tensor) -> Tensor:
    """A penalty rises where its constraint is violated most, and falls where its multiplier moves most."""
    factors = torch.where(may_adapt & (primal > _IMBALANCE * dual), factors * _PENALTY_STEP, factors)
    return torch.where(may_adapt & (dual > _IMBALANCE * primal), factors / _PENALTY_STEP, factors).clamp(1e-3, 1e3)
