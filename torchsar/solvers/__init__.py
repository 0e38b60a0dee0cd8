"""Iterative solvers on one driver. A solver holds settings and learned parameters, never a problem."""

from torchsar.solvers.admm import ADMM
from torchsar.solvers.alternating import Alternating
from torchsar.solvers.driver import Solver
from torchsar.solvers.irls import IRLS
from torchsar.solvers.problem import Problem
from torchsar.solvers.proximal_gradient import ProximalGradient
from torchsar.solvers.solution import Solution, Stop

__all__ = ["ADMM", "IRLS", "Alternating", "Problem", "ProximalGradient", "Solution", "Solver", "Stop"]
