"""The graph fused lasso by the alternating direction method of multipliers (Gishkori and Mulgrew)."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsar.errors import require_count
from torchsar.graphs import Graph
from torchsar.linalg import conjugate_gradient, magnitude, phasor, shrink
from torchsar.linalg.batch import per_item, ratio, reciprocal
from torchsar.linalg.circulant import circulant_spectrum, filtered
from torchsar.linalg.complex import negligible_power
from torchsar.operators.graph_difference import GraphDifference, as_planes, from_planes
from torchsar.parameters import NON_NEGATIVE, Scalar, as_setting
from torchsar.solvers.driver import Solver
from torchsar.solvers.problem import Problem

SPARSITY_PENALTY = 0.5
FUSION_PENALTY = 0.5
INNER_ITERATIONS = 2
_IMBALANCE = 4.0  # a penalty changes once one relative residual is this many times the other
_PENALTY_STEP = 1.5
_INERTIA = 0.03  # of the peak
_ADAPTIVE_STEPS = 200  # the penalties must settle for ADMM to converge


class State(NamedTuple):
    image: Tensor  # s
    normal_image: Tensor
    laplacian_image: Tensor
    sparse: Tensor  # u
    multiplier: Tensor
    fused: Tensor  # Λᵀz; z itself is never stored
    edge_multipliers: Tensor
    flow: Tensor  # Λᵀ times those
    factors: Tensor  # what residual balancing has made of cu and cz
    figures: Tensor  # the fusion term, and the primal and dual residuals
    steps: Tensor
    phases: Tensor  # those against which magnitudes are read


class _Setup(NamedTuple):
    graph: GraphDifference
    degree: Tensor
    data_spectrum: Tensor
    graph_spectrum: Tensor
    inertia: Tensor


class ADMM(Solver[State]):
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
        super().__init__(**settings)
        self.graph, self.fuse_magnitudes, self.adaptive = graph, fuse_magnitudes, adaptive
        self.weight = as_setting("weight", weight, NON_NEGATIVE)
        self.fusion_weight = as_setting("fusion_weight", fusion_weight, NON_NEGATIVE)
        self.sparsity_penalty = as_setting("sparsity_penalty", sparsity_penalty)
        self.fusion_penalty = as_setting("fusion_penalty", fusion_penalty)
        self.inner_iterations = require_count("inner_iterations", inner_iterations)

    def first_image(self, problem: Problem) -> Tensor:
        return torch.zeros_like(problem.backprojection)

    def start(self, problem: Problem, image: Tensor) -> State:
        phases = phasor(image + _INERTIA * Solver.first_image(self, problem))
        graph, fusable, ones = self._setup(problem).graph, self._fusable(image, phases), torch.ones_like(problem.scale)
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
            factors=torch.stack([ones] * 2, -1),
            figures=torch.stack([ones] * 3, -1),
            steps=torch.zeros_like(ones),
            phases=phases,
        )

    def step(self, problem: Problem, state: State) -> State:
        setup, unit = self._setup(problem), problem.normal.diagonal
        cu = self.sparsity_penalty() * unit * per_item(state.factors[..., 0], unit)
        cz = self.fusion_penalty() * ratio(unit, setup.degree) * per_item(state.factors[..., 1], unit)

        image = self._image_step(problem, state, cu, cz)  # (11)
        sparse = shrink(image + state.multiplier / cu, self.weight() / cu)  # (12)
        multiplier = state.multiplier + cu * (image - sparse)  # (14)
        # Without inertia, the phase of a pixel near zero would flip at every step.
        phases = phasor(image + setup.inertia * state.phases) if self.fuse_magnitudes else state.phases
        fusable = self._fusable(image, phases)
        laplacian = setup.graph.laplacian(fusable)
        edge_multipliers, flow, fusion, jump = self._edge_step(problem, fusable, state.edge_multipliers, cz)
        fused = laplacian + (state.flow - flow) * reciprocal(cz)

        with torch.no_grad():

            def norm(values: Tensor) -> Tensor:
                return problem.inner(values, values).sqrt()

            primal = torch.stack([norm(image - sparse), ratio(jump.sqrt(), cz[..., 0, 0])], -1)
            dual = torch.stack([norm(cu * (sparse - state.sparse)), norm(cz * (fused - state.fused))], -1)
            sizes = torch.stack([norm(image), problem.inner(fusable, laplacian).clamp(min=0).sqrt()], -1)
            factors = self._balance(
                state, ratio(primal, sizes), ratio(dual, torch.stack([norm(multiplier), norm(flow)], -1))
            )
            figures = torch.stack([fusion, primal.norm(dim=-1), dual.norm(dim=-1)], -1)
        return State(
            image,
            problem.normal(image),
            laplacian,
            sparse,
            multiplier,
            fused,
            edge_multipliers,
            flow,
            factors,
            figures,
            state.steps + 1,
            phases,
        )

    def _image_step(self, problem: Problem, state: State, cu: Tensor, cz: Tensor) -> Tensor:
        """A few conjugate-gradient steps, preconditioned by the FFT, stand in for the paper's dense inverse."""
        setup, normal = self._setup(problem), problem.normal
        phases = state.phases if self.fuse_magnitudes else 1

        def matrix(image: Tensor) -> Tensor:
            fusable = self._fusable(image, state.phases)
            return normal(image) + cu * image + cz * phases * setup.graph.laplacian(fusable)

        target = (
            problem.backprojection + cu * state.sparse - state.multiplier + phases * (cz * state.fused - state.flow)
        )
        gains = 1 / (setup.data_spectrum + cu + cz * setup.graph_spectrum)
        return conjugate_gradient(
            matrix,
            target,
            start=state.image,
            residual=target - state.normal_image - cu * state.image - cz * phases * state.laplacian_image,
            preconditioner=lambda residual: filtered(residual, gains),
            iterations=self.inner_iterations,
        )

    def _edge_step(
        self, problem: Problem, fusable: Tensor, multipliers: Tensor, cz: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Equations (13) and (15) in one: the new multiplier is the old plus `cz` times the difference, clipped.

        Returns the multipliers, `Λᵀ` times them, the fusion term, and the squared norm of their change.
        """
        graph, bound = self._setup(problem).graph, self.fusion_weight()
        floor = negligible_power(multipliers.dtype)
        blocks = zip(
            graph.differences(as_planes(cz * fusable)),
            multipliers.split(graph.block_rows, -2),
            graph.block_weights(fusable),
            strict=True,
        )
        updated, flows, fusion, jump = [], [], torch.zeros_like(problem.scale), torch.zeros_like(problem.scale)
        for block, (difference, old, weights) in enumerate(blocks):
            free = old + difference
            new = free * (bound * _squared_length(free).clamp(min=floor).rsqrt()).clamp(max=1).unsqueeze(-3)
            updated.append(new)
            flows.append(graph.collect(block, new * weights))
            with torch.no_grad():
                weights = weights.squeeze(-3)
                fusion = fusion + problem.inner(
                    _squared_length(difference).sqrt_(), weights.expand_as(new[..., 0, :, :])
                )
                jump = jump + problem.inner(_squared_length(new - old), weights.expand_as(new[..., 0, :, :]))
        flow = from_planes(torch.stack(flows).sum(0), graph.input_shape)
        return torch.cat(updated, -2), flow, ratio(fusion, cz[..., 0, 0].detach()), jump

    def _balance(self, state: State, primal: Tensor, dual: Tensor) -> Tensor:
        if not self.adaptive:
            return state.factors
        direction = (primal > _IMBALANCE * dual).to(primal) - (dual > _IMBALANCE * primal).to(primal)
        free = (state.steps[..., None] < _ADAPTIVE_STEPS) & (dual > 0)
        return (state.factors * _PENALTY_STEP ** (direction * free)).clamp(1e-3, 1e3)

    def record(self, problem: Problem, state: State) -> dict[str, Tensor]:
        fusion, primal, dual = state.figures.unbind(-1)
        penalty = self.weight() * magnitude(state.image).sum((-2, -1), keepdim=True)
        penalty = penalty + self.fusion_weight() * fusion[..., None, None]
        objective = problem.misfit(state.image, state.normal_image) + problem.total(penalty)
        return {"objective": objective, "primal_residual": primal, "dual_residual": dual}

    def _fusable(self, image: Tensor, phases: Tensor) -> Tensor:
        return (image * phases.conj()).real if self.fuse_magnitudes else image

    def _setup(self, problem: Problem) -> _Setup:
        def build() -> _Setup:
            like = problem.backprojection
            graph = self.graph.on(like)
            degree = graph.degrees(like).mean((-2, -1), keepdim=True)
            spectrum = degree / 2 if self.fuse_magnitudes else circulant_spectrum(graph.laplacian, like)
            inertia = _INERTIA * per_item(problem.peak(Solver.first_image(self, problem)), like)
            return _Setup(graph, degree, circulant_spectrum(problem.normal, like), spectrum, inertia)

        return problem.shared("graph", build)


def _squared_length(planes: Tensor) -> Tensor:
    first, *others = planes.unbind(-3)
    return torch.addcmul(first * first, others[0], others[0]) if others else first * first
