"""Iterative solvers on one driver. A solver holds settings and learned parameters, never a problem."""

from torchsar.solvers.admm import ADMM
from torchsar.solvers.alternating import Alternating
from torchsar.solvers.angular import AngularIRLS
from torchsar.solvers.driver import Solver
from torchsar.solvers.graph_search import GraphSearch
from torchsar.solvers.irls import IRLS
from torchsar.solvers.problem import Problem
from torchsar.solvers.proximal_gradient import ProximalGradient
from torchsar.solvers.solution import Solution, Stop

__all__ = [
    "ADMM",
    "IRLS",
    "Alternating",
    "AngularIRLS",
    "GraphSearch",
    "Problem",
    "ProximalGradient",
    "Solution",
    "Solver",
    "Stop",
]
