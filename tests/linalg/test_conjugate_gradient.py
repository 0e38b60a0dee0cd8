import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import randn, relative_error
from torchsar.linalg import Hermitian, conjugate_gradient


def system(*batch, seed=0, dtype=torch.complex128):
    factor = randn(*batch, 12, 8, seed=seed, dtype=dtype)
    return factor.mH @ factor, randn(*batch, 8, seed=seed + 1, dtype=dtype)


def solve(matrix, target, **options):
    return conjugate_gradient(lambda x: (matrix @ x[..., None])[..., 0], target, ndim=1, **options)


@given(seed=st.integers(0, 999), exponent=st.integers(-25, 25), gain=st.integers(-6, 6))
def test_matches_a_dense_solve_at_any_scale(seed, exponent, gain):
    matrix, target = system(seed=seed, dtype=torch.complex64)
    result = solve(matrix * 10.0**gain, target * 10.0**exponent, tolerance=1e-6)
    assert (
        relative_error(result.to(torch.complex128) * 10.0 ** (gain - exponent), torch.linalg.solve(matrix, target))
        < 1e-4
    )


def test_a_zero_target_returns_zero_at_once():
    products = []
    result = conjugate_gradient(products.append, torch.zeros(3, 3), tolerance=1e-6)
    assert not products
    assert not result.any()
    matrix, start = system()
    assert not solve(matrix, 0 * start, start=start).any()


def test_items_step_and_stop_on_their_own():
    matrix, target = system(3)
    matrix[0], target[1] = torch.eye(8), 1e-9 * target[1]
    looped = torch.stack([solve(*pair, tolerance=0.05) for pair in zip(matrix, target, strict=True)])
    torch.testing.assert_close(solve(matrix, target, tolerance=0.05), looped, rtol=1e-10, atol=0)


def test_the_jacobi_preconditioner_solves_a_diagonal_system_in_one_step():
    matrix, target = Hermitian.of_diagonal(torch.logspace(-4, 4, 8, dtype=torch.float64)), randn(8)
    result = conjugate_gradient(matrix, target, preconditioner=matrix.jacobi(), iterations=1, ndim=1)
    assert relative_error(result, target / matrix.diagonal) < 1e-12


@pytest.mark.parametrize("iterations", [3, 40])
def test_gradients_hold_before_and_long_after_convergence(iterations):
    inputs = randn(2, 6, 4).requires_grad_(), randn(2, 4).requires_grad_()
    assert torch.autograd.gradcheck(lambda a, b: solve(a.mH @ a, b, iterations=iterations), inputs, fast_mode=True)
