"""`make test-device DEVICE=cuda`: every operator, solver and method gives there what it gives on the CPU."""

import copy
import os

import pytest
import torch

import torchsar as ts
from tests.helpers import point_data, randn, relative_error
from tests.operators.test_contract import operator  # noqa: F401
from tests.solvers.test_contract import make, outputs, problem  # noqa: F401

DEVICE = os.environ["DEVICE"]


def assert_alike(function, modules, values, tolerance):
    """In its result, and in its gradient by `values`."""
    results = []
    for device in ("cpu", DEVICE):
        moved = values.to(torch.complex64).to(device).requires_grad_()
        result = function(*(copy.deepcopy(each).float().to(device) for each in modules), moved)
        assert result.device.type == torch.device(device).type
        results.append((result.cpu(), torch.autograd.grad(result.abs().square().sum(), moved)[0].cpu()))
    for there, here in zip(results[1], results[0], strict=True):
        assert relative_error(there, here) < tolerance


def test_operators(operator):  # noqa: F811
    assert_alike(lambda op, x: op.adjoint(op(x)) + op.normal(x), [operator], randn(2, *operator.input_shape), 1e-3)


def test_solvers(make, problem):  # noqa: F811
    solver = make(iterations=3)
    if DEVICE == "mps" and isinstance(solver, ts.solvers.AngularIRLS):
        pytest.skip("it needs float64")
    assert_alike(lambda solver, op, y: outputs(solver(op, y)), [solver, problem[0]], problem[1], 2e-2)


@pytest.mark.parametrize(
    "method",
    [
        "matched",
        "pfa",
        "point",
        "region",
        "dictionary",
        "fused_lasso",
        "dedr",
        "learned",
        "hqs",
        "pnp_admm",
        "primal_dual",
    ],
)
def test_methods(method):
    keys = {"solver": "irls"} if method == "point" else {}  # or the CPU would take cycles
    here, there = (
        ts.reconstruct(point_data(snr=10), method, device=each, **keys).power.cpu() for each in ("cpu", DEVICE)
    )
    assert relative_error(there.sqrt(), here.sqrt()) < 0.05
