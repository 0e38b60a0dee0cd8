"""The objects that users keep with `torch.save`, and a small problem for each."""

import torch

import torchsar as ts
from tests.helpers import point_data, randn, random_geometry, small_problem
from tests.solvers.test_contract import SOLVERS

STORED_SOLVERS = SOLVERS | {
    "search": lambda iterations: ts.solvers.GraphSearch(weight=ts.Learned(0.02)),
    "dedr, printed": lambda **loop: ts.solvers.DEDR(loading=ts.Learned(0.1), calibrated=False, **loop),
}


def make_solver(name):
    return STORED_SOLVERS[name](iterations=3)


def problem_for(name):
    if name in ("angular", "search"):
        operator = ts.operators.AspectResponses(random_geometry(), [[0, 0], [0.4, -0.3]])
        return operator, operator(randn(2, 1) * (torch.arange(9) > 3)) + 0.1 * randn(9, 7)
    operator, _, samples = small_problem(batch=(2,))
    return ts.operators.Stacked(operator, 2) if name.startswith("joint") else operator, samples


def make_operators():
    spotlight = small_problem()[0]
    return {
        "spotlight": spotlight,
        "composed": ts.operators.PulsePhase((9, 7), randn(9).real)
        @ ts.operators.Mask(randn(9, 7).real > -1)
        @ spotlight,
        "point spread": ts.operators.PointSpread(randn(4, 4), grid_shape=(5, 6)),
    }


def small_data():
    image = ts.ComplexImage(randn(12, 12, dtype=torch.complex64), 1.0, ts.Band(0.8, window="taylor"))
    return {"pulses": point_data(pulses=12, frequencies=12), "image": image}
