import pytest
import torch

from tests.helpers import randn
from torchsar.linalg import magnitude, phasor, shrink, squared_magnitude

FUNCTIONS = {
    magnitude: torch.abs,
    phasor: torch.sgn,
    squared_magnitude: lambda z: z.abs() ** 2,
    (lambda z: shrink(z, 0.5)): lambda z: z.sgn() * (z.abs() - 0.5).clamp(min=0),
}


@pytest.mark.parametrize("function", FUNCTIONS)
def test_values_and_gradients_away_from_zero(function):
    z = randn(20).requires_grad_()
    torch.testing.assert_close(function(z), FUNCTIONS[function](z))
    assert torch.autograd.gradcheck(function, z)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_finite_at_and_near_zero(function, dtype):
    z = (torch.tensor([0, 1e-8, 1e-11, 1e-12, 1e-20, 1e-40], dtype=dtype) * (0.6 + 0.8j)).requires_grad_()
    values = function(z)
    values.real.sum().backward()
    assert values.isfinite().all()
    assert z.grad.isfinite().all()
