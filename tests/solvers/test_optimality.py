import cvxpy as cp
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import relative_error, small_problem
from torchsar.regularizers import Lp, MagnitudeGradient
from torchsar.solvers import IRLS, ProximalGradient


@pytest.mark.parametrize("kind", [IRLS, ProximalGradient])
@pytest.mark.parametrize("seed", [0, 1])
def test_l1_reaches_the_optimum_of_cvxpy(kind, seed):
    operator, matrix, samples = small_problem((8, 9), seed, noise=0.5)
    x = cp.Variable(72, complex=True)
    objective = cp.sum_squares(samples.flatten().numpy() - matrix.numpy() @ x) / 2 + 6 * cp.norm1(x)
    optimum = cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")
    solution = kind(Lp(1, 6.0), iterations=2000, tolerance=1e-6, normalize=False)(operator, samples)
    x.value = solution.image.flatten().numpy()
    assert solution.converged
    assert objective.value == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("kind", [IRLS, ProximalGradient])
def test_l2_matches_a_dense_solve(kind):
    operator, matrix, samples = small_problem()
    expected = torch.linalg.solve(matrix.mH @ matrix + 2 * 5.0 * torch.eye(30), matrix.mH @ samples.flatten())
    image = kind(Lp(2, 5.0), iterations=200, normalize=False)(operator, samples).image
    assert relative_error(image.flatten(), expected) < 1e-8


def test_one_step_is_the_papers_equation():
    operator, matrix, samples = small_problem()
    x, (weight, p, epsilon, gamma) = matrix.mH @ samples.flatten() / len(matrix), (2.0, 0.7, 1e-3, 0.6)
    hessian = matrix.mH @ matrix + torch.diag(weight * p * (x.abs() ** 2 + epsilon) ** (p / 2 - 1))
    expected = (1 - gamma) * x + gamma * torch.linalg.solve(hessian, matrix.mH @ samples.flatten())
    solver = IRLS(Lp(p, weight, epsilon), step_size=gamma, inner_iterations=90, iterations=1, normalize=False)
    assert relative_error(solver(operator, samples).image.flatten(), expected) < 1e-8


@given(seed=st.integers(0, 99), p=st.floats(0.1, 0.99), gamma=st.floats(0.2, 1.9), region=st.booleans())
def test_the_objective_never_rises_below_p_1(seed, p, gamma, region):
    operator, _, samples = small_problem((8, 9), seed)
    prior = Lp(p, 0.02) + MagnitudeGradient(p, 0.01 * region)
    objective = IRLS(prior, step_size=gamma, iterations=20)(operator, samples).history["objective"]
    assert objective.diff().max() <= 1e-10 * objective[0]
    assert objective[-1] < objective[0]
