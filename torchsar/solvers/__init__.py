"""Iterative solvers on one driver. A solver holds settings and learned parameters, never a problem."""

from torchsar.solvers.admm import ADMM
from torchsar.solvers.alternating import Alternating
from torchsar.solvers.angular import AngularIRLS
from torchsar.solvers.autofocus import Autofocus
from torchsar.solvers.covariance import CovarianceEstimator
from torchsar.solvers.dedr import DEDR
from torchsar.solvers.driver import Solver
from torchsar.solvers.fused_magnitudes import FusedMagnitudes
from torchsar.solvers.graph_search import GraphSearch
from torchsar.solvers.irls import IRLS
from torchsar.solvers.joint_descent import JointDescent
from torchsar.solvers.lagrange_newton import LagrangeNewton
from torchsar.solvers.learned_dedr import LearnedDEDR
from torchsar.solvers.major_minor import MajorMinor
from torchsar.solvers.polar_dictionary import PolarDictionary
from torchsar.solvers.polar_irls import PolarIRLS
from torchsar.solvers.problem import Problem
from torchsar.solvers.proximal_gradient import ProximalGradient
from torchsar.solvers.solution import Solution, Stop
from torchsar.solvers.splitting import HalfQuadratic, PlugAndPlayADMM, PrimalDual

__all__ = [
    "ADMM",
    "DEDR",
    "IRLS",
    "Alternating",
    "AngularIRLS",
    "Autofocus",
    "CovarianceEstimator",
    "FusedMagnitudes",
    "GraphSearch",
    "HalfQuadratic",
    "JointDescent",
    "LagrangeNewton",
    "LearnedDEDR",
    "MajorMinor",
    "PlugAndPlayADMM",
    "PolarDictionary",
    "PolarIRLS",
    "PrimalDual",
    "Problem",
    "ProximalGradient",
    "Solution",
    "Solver",
    "Stop",
]
