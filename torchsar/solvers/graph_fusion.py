"""What the solvers of the graph fused lasso share."""

from typing import Any

import torch
from torch import Tensor

from torchsar.core.parameters import NON_NEGATIVE, Scalar, as_setting
from torchsar.graphs import Graph
from torchsar.linalg import magnitude
from torchsar.solvers.driver import Solver, State
from torchsar.solvers.problem import Problem


class GraphFusion(Solver[State]):
    """Its state has the `image`, its product `normal_image` with `AᴴA`, and the `fusion` term without its weight."""

    def __init__(self, graph: Graph, *, weight: Scalar, fusion_weight: Scalar, **settings: Any) -> None:
        super().__init__(**settings)
        self.graph = graph
        self.weight = as_setting("weight", weight, NON_NEGATIVE)
        self.fusion_weight = as_setting("fusion_weight", fusion_weight, NON_NEGATIVE)

    def first_image(self, problem: Problem) -> Tensor:
        return torch.zeros_like(problem.backprojection)

    def record(self, problem: Problem, state: Any) -> dict[str, Tensor]:
        penalty = self.weight() * magnitude(state.image).sum((-2, -1), keepdim=True)
        penalty = penalty + self.fusion_weight() * state.fusion[..., None, None]
        return {"objective": problem.misfit(state.image, state.normal_image) + problem.total(penalty)}
