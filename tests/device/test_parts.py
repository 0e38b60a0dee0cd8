"""Every operator and solver gives on the device what it gives on the CPU."""

import copy

import pytest
import torch

import torchsar as ts
from tests.device.target import DEVICE, HAS_FLOAT64, is_there
from tests.helpers import point_data, randn, relative_error
from tests.operators.test_contract import operator  # noqa: F401
from tests.solvers.test_contract import make, outputs, problem  # noqa: F401
from torchsar.solvers.angular import Angular


def assert_alike(function, modules, values, tolerance):
    """In its result, and in its gradient by `values`."""
    results = []
    for device in ("cpu", DEVICE):
        moved = values.to(torch.complex64).to(device).requires_grad_()
        result = function(*(copy.deepcopy(each).float().to(device) for each in modules), moved)
        assert result.is_cpu if device == "cpu" else is_there(result)
        results.append((result.cpu(), torch.autograd.grad(result.abs().square().sum(), moved)[0].cpu()))
    for there, here in zip(results[1], results[0], strict=True):
        assert relative_error(there, here) < tolerance


@pytest.mark.filterwarnings("ignore:curvelets do not stay")
def test_operators(operator):  # noqa: F811
    assert_alike(lambda op, x: op.adjoint(op(x)) + op.normal(x), [operator], randn(2, *operator.input_shape), 1e-3)


def test_solvers(make, problem):  # noqa: F811
    solver = make(iterations=3)
    if not HAS_FLOAT64 and isinstance(solver, Angular):
        pytest.skip("it needs float64")
    assert_alike(lambda solver, op, y: outputs(solver(op, y)), [solver, problem[0]], problem[1], 2e-2)


def test_metrics_take_images_from_any_device():
    image, truth = (randn(16, 16, seed=each, dtype=torch.complex64) for each in (0, 1))
    for metric, other in (
        (ts.metrics.error_db, [truth]),
        (ts.metrics.equivalent_looks, []),
        *((each, [(8, 8)]) for each in (ts.metrics.peak_sidelobe_db, ts.metrics.main_lobe_width)),
    ):
        assert metric(image.abs().to(DEVICE), *other) == metric(image.abs(), *other)


def test_a_function_with_tensors_on_the_device():
    gains = randn(4, 5, dtype=torch.complex64).to(DEVICE)
    with pytest.raises(ts.InputError, match="name that as device"):
        ts.operators.FromFunction(lambda image: image * gains, (4, 5))
    own = ts.operators.FromFunction(lambda image: image * gains, (4, 5), device=DEVICE)
    assert torch.allclose(own.adjoint(gains).real.cpu(), gains.abs().square().cpu())


@pytest.mark.skipif(HAS_FLOAT64, reason="it has float64")
def test_double_precision_is_refused_by_name():
    with pytest.raises(ts.InputError, match="no double precision"):
        point_data().to(DEVICE)
    with pytest.raises(ts.InputError, match="no double precision"):
        ts.reconstruct(point_data(), device=DEVICE, dtype="complex128")
