"""The graph fused lasso on magnitudes, by accelerated proximal gradient."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsar.core.errors import require_count
from torchsar.core.parameters import Scalar
from torchsar.graphs import Graph
from torchsar.linalg import magnitude, phasor
from torchsar.linalg.batch import per_item, reciprocal
from torchsar.operators.graph_difference import GraphDifference, as_planes, from_planes
from torchsar.solvers.graph_fusion import GraphFusion
from torchsar.solvers.momentum import ahead, distance_to_go
from torchsar.solvers.problem import Problem

INNER_ITERATIONS = 4
_BOLDNESS, _RETREAT = 4.0, 0.7  # with samples missing, a sparse image is far from the worst curvature
_TRACE = 0.01  # of the weight
_DUAL_STEP = 0.9  # over the highest degree; the Laplacian's gain is at most twice that


class State(NamedTuple):
    image: Tensor
    normal_image: Tensor
    lookahead: Tensor
    normal_lookahead: Tensor
    multipliers: Tensor  # on the edges
    flow: Tensor  # their sum at each pixel
    fusion: Tensor  # the fusion term, without its weight
    boost: Tensor  # the step, in units of 1 / ‖AᴴA‖
    steps: Tensor
    descents: Tensor  # steps since the momentum last pointed uphill


class FusedMagnitudes(GraphFusion[State]):
    """Minimizes `½‖y − As‖² + weight · ‖s‖₁ + fusion_weight · Σ W[n, m] · ||s[n]| − |s[m]||`, which is not convex.

    The penalty sees no phase, so its proximal step keeps the phases and is convex in the magnitudes. That step is
    `inner_iterations` of projected ascent on its dual, which go on from the last step's.

    >>> import torchsar as ts
    >>> solver = FusedMagnitudes(ts.graphs.TotalVariation(), weight=0.0, fusion_weight=0.1)
    >>> solver(ts.operators.Diagonal(torch.ones(1, 3)), torch.tensor([[1j, -0.95, 0]])).image.abs().round(decimals=3)
    tensor([[0.9250, 0.9250, 0.1000]])
    """

    def __init__(
        self,
        graph: Graph,
        *,
        weight: Scalar,
        fusion_weight: Scalar,
        inner_iterations: int = INNER_ITERATIONS,
        **settings: Any,
    ) -> None:
        super().__init__(graph, weight=weight, fusion_weight=fusion_weight, **settings)
        self.inner_iterations = require_count("inner_iterations", inner_iterations)

    def start(self, problem: Problem, image: Tensor) -> State:
        normal_image, flow, zeros = problem.normal(image), torch.zeros_like(image.real), torch.zeros_like(problem.scale)
        multipliers = zeros.new_zeros(*as_planes(flow).shape[:-1], *self._graph(problem)[0].output_shape)
        return State(
            image, normal_image, image, normal_image, multipliers, flow, zeros, zeros + _BOLDNESS, zeros, zeros
        )

    def resume(self, first: State, last: State) -> State:
        return first._replace(
            image=last.image, normal_image=last.normal_image, lookahead=last.image, normal_lookahead=last.normal_image
        )

    def step(self, problem: Problem, state: State) -> State:
        step = per_item(state.boost * reciprocal(problem.max_gain), state.image)
        target = torch.addcmul(state.lookahead, problem.backprojection - state.normal_lookahead, step)
        size, multipliers, flow, fusion = self._fused(problem, state, magnitude(target), step)
        image = phasor(target) * size
        normal_image = problem.normal(image)
        with torch.no_grad():
            move = image - state.lookahead
            curvature = problem.inner(move, normal_image - state.normal_lookahead)
            overshot = state.boost * curvature > problem.max_gain * problem.inner(move, move)
            boost = torch.where(overshot, (_RETREAT * state.boost).clamp(min=1), state.boost)
            is_uphill = problem.inner(move, image - state.image) < 0
            descents = (state.descents + 1).masked_fill_(is_uphill, 0)
        lookahead, normal_lookahead = ahead(descents, (image, state.image), (normal_image, state.normal_image))
        return State(
            image=image,
            normal_image=normal_image,
            lookahead=lookahead,
            normal_lookahead=normal_lookahead,
            multipliers=multipliers,
            flow=flow,
            fusion=fusion,
            boost=boost,
            steps=state.steps + 1,
            descents=descents,
        )

    def _fused(self, problem: Problem, state: State, target: Tensor, step: Tensor) -> tuple[Tensor, ...]:
        """The magnitudes nearest to `target` under the penalty, the multipliers, their flow, and the fusion term."""
        graph, dual_step = self._graph(problem)
        multipliers, flow, ascent = state.multipliers, state.flow, dual_step * reciprocal(step)
        target = target - step * self.weight()
        for _ in range(self.inner_iterations):
            size = torch.addcmul(target, flow, step, value=-1).clamp(min=0)
            edges = graph.clipped(ascent * size, multipliers, self.fusion_weight(), problem.may_overwrite_state)
            multipliers, flow = edges.multipliers, from_planes(edges.flow, graph.input_shape)
        fusion = edges.lengths * reciprocal(ascent)[..., 0, 0]
        return torch.addcmul(target, flow, step, value=-1).clamp(min=0), multipliers, flow, fusion.detach()

    def optimality(self, problem: Problem, state: State, drift: Tensor) -> Tensor:
        return distance_to_go(drift, state.steps, state.descents)

    def finish(self, problem: Problem, state: State) -> tuple[Tensor, dict[str, Tensor]]:
        """Without the traces that an inexact proximal step leaves where the image is zero."""
        is_trace = magnitude(state.image) * problem.normal.diagonal < _TRACE * self.weight()
        return problem.to_data_units(state.image.masked_fill(is_trace, 0)), {}

    def _graph(self, problem: Problem) -> tuple[GraphDifference, Tensor]:
        """And the step on its multipliers."""

        def build() -> tuple[GraphDifference, Tensor]:
            graph = self.graph.on(problem.backprojection)
            return graph, _DUAL_STEP * reciprocal(graph.degrees(problem.backprojection).amax((-2, -1), keepdim=True))

        return problem.shared("graph", build)
