import cvxpy as cp
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsar as ts
from tests.helpers import Stateless, direct_matrix, randn, relative_error, small_problem
from torchsar.regularizers import Lp, MagnitudeGradient
from torchsar.simulation import circular_aperture
from torchsar.solvers import IRLS, HalfQuadratic, PlugAndPlayADMM, PrimalDual, ProximalGradient


@pytest.mark.parametrize("kind", [IRLS, ProximalGradient, PlugAndPlayADMM, PrimalDual])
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


def test_half_quadratic_reaches_the_optimum_of_cvxpy():
    operator, matrix, samples = small_problem((8, 9), noise=0.5)
    x, z, coupling = cp.Variable(72, complex=True), cp.Variable(72, complex=True), 0.7 * len(matrix)
    misfit = cp.sum_squares(samples.flatten().numpy() - matrix.numpy() @ x)
    cp.Problem(cp.Minimize(misfit / 2 + coupling / 2 * cp.sum_squares(x - z) + 6 * cp.norm1(z))).solve("CLARABEL")
    solution = HalfQuadratic(Lp(1, 6.0), coupling=0.7, iterations=3000, tolerance=1e-7, normalize=False)(
        operator, samples
    )
    assert relative_error(solution.image.flatten(), torch.from_numpy(x.value)) < 1e-3
    assert relative_error(solution.extras["denoised"].flatten(), torch.from_numpy(z.value)) < 1e-3


class OnlyForward(ts.regularizers.Regularizer):
    def forward(self, image):
        return 6 * (ts.linalg.squared_magnitude(image) + 0.01).sqrt().sum((-2, -1))


@pytest.mark.parametrize("kind", [IRLS, ProximalGradient, PlugAndPlayADMM, PrimalDual])
def test_a_regularizer_with_only_a_forward_reaches_the_optimum_of_cvxpy(kind):
    operator, matrix, samples = small_problem(noise=0.5)
    x = cp.Variable(30, complex=True)
    penalty = cp.sum(cp.norm(cp.vstack([cp.real(x), cp.imag(x), [0.1] * 30]), axis=0))
    objective = cp.sum_squares(samples.flatten().numpy() - matrix.numpy() @ x) / 2 + 6 * penalty
    optimum = cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")
    image = kind(OnlyForward(), iterations=500, tolerance=1e-5, normalize=False)(operator, samples).image
    x.value = image.flatten().numpy()
    assert objective.value == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("kind", [IRLS, ProximalGradient, PlugAndPlayADMM, PrimalDual])
def test_l1_by_its_forward_alone_gives_what_its_proximal_step_gives(kind):
    class L1(ts.regularizers.Regularizer):
        def forward(self, image):
            return 0.05 * image.abs().sum((-2, -1))

    operator, _, samples = small_problem((8, 9), noise=0.5)
    expected = ProximalGradient(Lp(1, 0.05), iterations=2000, tolerance=1e-7)(operator, samples).image
    image = kind(L1(), iterations=200, tolerance=1e-4)(operator, samples.to(torch.complex64)).image
    assert relative_error(image, expected) < 0.02


@pytest.mark.parametrize("kind", [ts.solvers.JointDescent, ts.solvers.LagrangeNewton])
def test_the_joint_solvers_refuse_a_users_regularizer_with_advice_that_works(kind):
    with pytest.raises(ts.InputError, match="use IRLS or ProximalGradient"):
        kind(OnlyForward())
    operator, _, samples = small_problem(batch=(2,))
    own, ours = (
        IRLS(each, iterations=300, tolerance=1e-6, normalize=False)(ts.operators.Stacked(operator, 2), samples).image
        for each in (OnlyForward(), Lp(1, 6.0, 1e-2))
    )
    assert relative_error(own, ours) < 1e-3


@pytest.mark.parametrize("kind", [IRLS, ProximalGradient, HalfQuadratic])
@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
def test_gradients_reach_the_parameters_of_a_regularizer_with_only_a_forward(kind, gradient):
    class Weighted(OnlyForward):
        def __init__(self):
            super().__init__()
            self.weight = torch.nn.Parameter(torch.tensor(0.01))

        def forward(self, image):
            return self.weight * super().forward(image)

    (operator, _, samples), solver = small_problem(), kind(Weighted(), iterations=3, tolerance=None, gradient=gradient)
    assert Stateless(lambda samples: solver(operator, samples).image, solver=solver).gradcheck(samples)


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


@pytest.mark.parametrize(
    ("method", "keys"),
    [
        ("point", {"p": 1}),
        ("point", {"p": 1, "solver": "irls"}),
        ("joint", {"p": 1}),
        ("fused_lasso", {"graph": "tv", "fusion_weight": 0.02}),
    ],
)
def test_the_default_stopping_rule_ends_near_the_image_of_cvxpy(method, keys):
    """Normalized, in complex64, with the steps and the tolerance that a user gets."""
    geometry, grid = circular_aperture(pulses=10, frequencies=10), ts.Grid(8, 0.25)
    matrix, channels = direct_matrix(geometry, grid) / 10, 2 if method == "joint" else 1
    samples = (randn(channels, 64) * (randn(64, seed=1).abs() > 1.2)) @ matrix.T + 0.1 * randn(channels, 100, seed=2)
    samples = samples / (samples @ matrix.conj()).abs().max()

    x = cp.Variable((channels, 64), complex=True)
    objective = cp.sum_squares(samples.numpy() - x @ matrix.numpy().T) / 2
    objective += 0.05 * cp.sum(cp.norm(x, 2, axis=0)) * channels**0.5
    if method == "fused_lasso":
        kx, ky, _ = geometry.wavevectors.flatten(1).mean(1)
        baseband = cp.multiply(cp.reshape(x, (8, 8), "C"), torch.exp(1j * (kx * grid.x + ky * grid.y[:, None])).numpy())
        objective += 0.02 * sum(cp.sum(cp.abs(cp.diff(baseband, axis=axis))) for axis in (0, 1))
    cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")

    data = ts.PhaseHistory(10 * samples.reshape(channels, 10, 10).squeeze(0), geometry)
    result = ts.reconstruct(data, method, grid=grid, weight=0.05, **keys)
    assert relative_error(result.image.flatten(), x.value.flatten()) < 0.03


def test_a_small_step_far_from_the_optimum_is_no_convergence():
    operator, _, samples = small_problem((8, 9))
    solver = IRLS(Lp(1, 0.5), step_size=1e-4, iterations=3, tolerance=1e-3, normalize=False)
    solution = solver(operator, samples)
    assert solution.history["change"].max() < 1e-3
    assert not solution.converged
